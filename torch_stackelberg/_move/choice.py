"""Chooses a temperature and a share of the move, from tables of `Logits.measure`'s rows."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .logits import GAINS

# Of the folds' move. The last lies beyond its end, and shows whether it stopped too soon.
SHARES = (0.0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4)
_RESAMPLES = 256
# A set with fewer labels than this seldom holds those that a move harms, so its standard error is
# too small. With more, the bootstrap is caution enough.
_ENOUGH = 100
_TRIFLE = 0.1  # Of the gain so far. Less is not worth a move that costs several times as much.
_HOPELESS = 1e30  # Stands for a score that is not finite


@dataclass
class Tempered:
    """One model's losses on parts of the set, at its best gain."""

    gain: float
    masses: Tensor
    losses: Tensor
    scores: Tensor
    of_missing: float  # What the classes that were left out add to the mean

    @property
    def mean(self) -> float:
        mean = float(self.masses @ self.losses / self.masses.sum())
        return mean if math.isfinite(mean) else math.inf


@dataclass
class Choice:
    share: float
    gain: float
    loss: float


def tempered(table: Tensor) -> Tempered:
    """A parabola in the gain's logarithm refines the best of the grid.

    One imagined wrong label counts too, as in Platt scaling. Without it, a set that is classified
    without error would call for an infinite gain.
    """
    masses, (losses, scores) = table[:, 0], table[:, 3:].chunk(2, 1)
    margin, of_missing = (float(masses @ table[:, k] / masses.sum()) for k in (2, 1))
    curve = masses @ losses + margin * losses.new_tensor(GAINS)
    if not margin or not curve.isfinite().all():
        k = GAINS.index(1)
        return Tempered(1.0, masses, losses[:, k], scores[:, k], of_missing)
    k = min(max(int(curve.argmin()), 1), len(GAINS) - 2)
    low, middle, high = curve[k - 1 : k + 2].tolist()
    bend = low - 2 * middle + high
    x = min(max((low - high) / (2 * bend), -1), 1) if bend > 0 else math.copysign(1, low - high)
    blend = losses.new_tensor([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2])
    gain = GAINS[k] * (GAINS[1] / GAINS[0]) ** x
    near = slice(k - 1, k + 2)
    return Tempered(gain, masses, losses[:, near] @ blend, scores[:, near] @ blend, of_missing)


def best_share(table: Tensor) -> float:
    """`table` is indexed by part, share and column."""
    means = [tempered(table[:, k]).mean for k in range(len(SHARES))]
    return SHARES[means.index(min(means))]


def is_clearly_lower(table: Tensor, other: Tensor) -> bool:
    """Whether the first table's least loss is under the other's, by more than noise or a trifle."""
    new, old = (tempered(t[:, SHARES.index(best_share(t))]) for t in (table, other))
    drop, error = mean_and_error(old.losses - new.losses, old.masses)
    return drop > max(error, _TRIFLE * (tempered(other[:, 0]).mean - old.mean))


def choose(table: Tensor) -> Choice:
    """The mean of the best shares in a Bayesian bootstrap of the parts, which is steadier than the
    one best. It is shrunk, as James and Stein would, by the doubt that any share beats no move.
    """
    curves = [tempered(table[:, k]) for k in range(len(SHARES))]
    masses = curves[0].masses
    scores = torch.stack([curve.scores for curve in curves], 1).nan_to_num(_HOPELESS, _HOPELESS)
    best = int((masses @ scores).argmin())
    drop, error = mean_and_error(scores[:, 0] - scores[:, best], masses)
    doubt = (error / drop) ** 2 * _ENOUGH / float(masses.sum()) if drop > 0 else 1.0

    generator = torch.Generator(masses.device).manual_seed(0)
    weights = masses * masses.new_empty(_RESAMPLES, len(masses)).exponential_(generator=generator)
    winners = (weights @ scores).argmin(1).tolist()
    share = min(statistics.fmean(SHARES[k] for k in winners) * max(1 - doubt, 0.0), SHARES[-1])
    return Choice(
        share,
        _between(share, [curve.gain for curve in curves]),
        _between(share, [curve.mean + curve.of_missing for curve in curves]),
    )


def mean_and_error(values: Tensor, masses: Tensor) -> tuple[float, float]:
    """A weighted mean over independent parts, and its standard error."""
    weights, parts = masses / masses.sum(), int(torch.count_nonzero(masses))
    mean = weights @ values
    variance = (weights * (values - mean)).square().sum() * parts / max(parts - 1, 1)
    return float(mean), float(variance.sqrt())


def _between(share: float, values: Sequence[float]) -> float:
    k = next(k for k, edge in enumerate(SHARES) if edge >= share)
    if SHARES[k] == share:
        return values[k]
    x = (share - SHARES[k - 1]) / (SHARES[k] - SHARES[k - 1])
    return values[k - 1] + x * (values[k] - values[k - 1])
