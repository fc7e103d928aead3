"""Lets the held-out examples choose between the models along the descent."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .output_map import SOFTENING
from .table import GAINS, UNCHANGED, Choice, Part, Result, scores_of

_RESAMPLES = 500
_LEAST_WEIGHT = 0.02  # A candidate with less is not worth the steps that lead to it.
_CLEAR = 0.8  # A share of the resamples
# Of the prior on the last gain's logarithm. It allows a factor of 2 or 3 if the move has all the
# weight. With less it shrinks, down to a tenth, so that a model without fault stays as it is.
_GAIN_VARIANCE = 0.25


def select(scores: Tensor, groups: Tensor, margin: float = 0.0) -> list[float]:
    """The share of resamples in which each candidate has the lowest score.

    A resample gives each group a random weight. The weights vary about twice as much as in the
    Bayesian bootstrap, which spreads the shares over candidates that are nearly level.

    Args:
        margin: The prior: the others have to beat candidate 0 by so many standard errors.
    """
    ids = groups.unique(return_inverse=True)[1]
    totals = scores.new_zeros(int(ids.max()) + 1, scores.shape[1]).index_add_(0, ids, scores)
    generator = torch.Generator("cpu").manual_seed(0)
    draws = scores.new_empty(_RESAMPLES, len(totals)).exponential_(generator=generator)
    excess = totals - totals[:, :1]
    errors = (excess - excess.mean(0)).norm(dim=0)
    winners = (draws**2 / 2 @ excess + margin * errors).argmin(1)
    shares = winners.bincount(minlength=scores.shape[1]) / _RESAMPLES
    shares[shares < _LEAST_WEIGHT] = 0
    return [share / math.fsum(shares.tolist()) for share in shares.tolist()]


def choose(parts: Sequence[Part], softening: float, margin: float) -> Choice:
    """The candidates' weights, and for a classifier the gain on their weighted sum of logits.

    Args:
        softening: The factor by which the other candidates' logits were made less sure.
        margin: As `select` takes it.
    """
    weights = select(*scores_of(parts), margin)
    criterion, trust = parts[0].results[0].criterion, 1 - weights[0]
    if not trust:
        return UNCHANGED
    if criterion is None or not criterion.has_logits:
        return Choice(weights, weights)
    # The unchanged model is made as unsure as the others, or it would count beyond its weight.
    factors = [softening * weights[0], *weights[1:]]
    mixed = [part.criterion(Choice(weights, factors)) for part in parts]
    expected, variance = 1 / (factors[0] + trust * SOFTENING), _GAIN_VARIANCE * max(trust, 0.1)

    def cost(gain: float) -> float:
        """The negative logarithm of the gain's posterior."""
        fit = sum(float(x(gain * x.outputs, reduction="sum")) for x in mixed)
        return fit + math.log(gain / expected) ** 2 / (2 * variance)

    gain = min((expected * GAINS).tolist(), key=cost)
    return Choice(weights, [gain * factor for factor in factors])


def shortfall(parts: Sequence[Part], choice: Choice, final: Sequence[Result]) -> float:
    """The share of the table's gain that the final model lacks, or 0 if that may be noise.

    It has fitted these examples, and should do better on them than the folds did. But its descent
    can be slower than theirs, and a mean of weights need not give the mean of the outputs.
    """
    compared = [
        replace(part, results=[part.mixture(choice), result, part.results[0]])
        for part, result in zip(parts, final, strict=True)
    ]
    scores, groups = scores_of(compared)
    promised, found, before = scores.sum(0).tolist()
    is_clear = promised < before and select(scores[:, :2], groups)[0] > _CLEAR
    return (found - promised) / (before - promised) if is_clear else 0.0
