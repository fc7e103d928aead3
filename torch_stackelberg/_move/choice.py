"""Chooses a temperature and a share of the move, from tables of `Logits.measure`'s rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .logits import GAINS

# Of the folds' move. The last lies beyond its end, and shows whether it stopped too soon.
SHARES = (0.0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4)


@dataclass
class Tempered:
    """One model's losses on parts of the set, at its best gain."""

    gain: float
    masses: Tensor
    losses: Tensor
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
    masses, losses = table[:, 0], table[:, 3:]
    margin, of_missing = (float(masses @ table[:, k] / masses.sum()) for k in (2, 1))
    curve = masses @ losses + margin * losses.new_tensor(GAINS)
    if not margin or not curve.isfinite().all():
        return Tempered(1.0, masses, losses[:, GAINS.index(1)], of_missing)
    k = min(max(int(curve.argmin()), 1), len(GAINS) - 2)
    low, middle, high = curve[k - 1 : k + 2].tolist()
    bend = low - 2 * middle + high
    x = min(max((low - high) / (2 * bend), -1), 1) if bend > 0 else math.copysign(1, low - high)
    blend = losses.new_tensor([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2])
    gain = GAINS[k] * (GAINS[1] / GAINS[0]) ** x
    return Tempered(gain, masses, losses[:, k - 1 : k + 2] @ blend, of_missing)


def best_share(table: Tensor) -> float:
    """`table` is indexed by part, share and column."""
    means = [tempered(table[:, k]).mean for k in range(len(SHARES))]
    return SHARES[means.index(min(means))]


def choose(table: Tensor) -> Choice:
    """The best share, shrunk as James and Stein would by the doubt that it beats no move."""
    curves = [tempered(table[:, k]) for k in range(len(SHARES))]
    best = min(range(len(SHARES)), key=lambda k: curves[k].mean)
    drop, error = mean_and_error(curves[0].losses - curves[best].losses, curves[0].masses)
    share = SHARES[best] * max(1 - (error / drop) ** 2, 0.0) if drop > 0 else 0.0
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
