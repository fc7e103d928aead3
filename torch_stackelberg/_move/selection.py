"""Lets the held-out examples choose between the models along the descent."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .output_map import SOFTENING
from .table import GAINS, UNCHANGED, Choice, Part, scores_of

_RESAMPLES = 500
_LEAST_WEIGHT = 0.02  # A candidate with less is not worth the steps that lead to it.
# Of the prior on the last gain's logarithm. It allows a factor of 2 or 3 if the move has all the
# weight. With less it shrinks, down to a tenth, so that a model without fault stays as it is.
_GAIN_VARIANCE = 0.25


def select(scores: Tensor, groups: Tensor) -> list[float]:
    """The probability that each candidate is the best, by the Bayesian bootstrap over groups."""
    ids = groups.unique(return_inverse=True)[1]
    totals = scores.new_zeros(int(ids.max()) + 1, scores.shape[1]).index_add_(0, ids, scores)
    generator = torch.Generator("cpu").manual_seed(0)
    draws = scores.new_empty(_RESAMPLES, len(totals)).exponential_(generator=generator)
    winners = (draws**2 @ (totals - totals[:, :1])).argmin(1)
    shares = winners.bincount(minlength=scores.shape[1]) / _RESAMPLES
    shares[shares < _LEAST_WEIGHT] = 0
    return [share / math.fsum(shares.tolist()) for share in shares.tolist()]


def choose(parts: Sequence[Part], softening: float) -> Choice:
    """The candidates' weights, and for a classifier the gain on their weighted sum of logits.

    Args:
        softening: The factor by which the other candidates' logits were made less sure.
    """
    weights = select(*scores_of(parts))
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
