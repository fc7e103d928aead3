"""Lets the held-out examples choose between the models along the descent."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .results import GAINS, Result, mean_loss, total_weight

_RESAMPLES = 500
_LEAST_VOTE = 0.02  # A candidate with less is not worth the steps that lead to it.
_HOPEFUL_VOTE = 0.2  # A fold doubles its steps for as long as its last candidate gets this share.
# The standard errors by which a candidate has to beat a favoured one in a resample. Favouring
# the unchanged model keeps a lucky draw of a few examples from harming a model that has no fault.
_UNCHANGED_MARGIN, _STRETCH_MARGIN = 2.0, 1.0
_STRETCHES = (1.0, 0.5, 2.0)  # Factors on the descent's part of the move
# Of the prior on the last gain's logarithm. It allows a factor of 2 or 3 if the move has all the
# votes. With fewer votes it shrinks, down to a tenth, so that a model without fault stays as it is.
_GAIN_VARIANCE = 0.25


class HeldOut:
    """Each fold's results for each candidate. Candidate 0 is the model as it was.

    A fold that has stopped early stands for its later candidates with its last one.
    """

    def __init__(self) -> None:
        self._results: list[list[Sequence[Result]]] = []
        self._scores: list[list[Tensor]] = []

    def begin_fold(self, unchanged: Sequence[Result]) -> None:
        self._results.append([])
        self._scores.append([])
        self.add(unchanged)

    def add(self, results: Sequence[Result]) -> None:
        self._results[-1].append(results)
        self._scores[-1].append(_scores(results))

    def may_gain(self) -> bool:
        """Whether the present fold's latest candidate has a fair chance of being the best."""
        return _vote(self._tables(len(self._scores[-1])), power=1)[-1] >= _HOPEFUL_VOTE

    def votes(self, *, favours_unchanged: bool) -> list[float]:
        tables = self._tables(max(map(len, self._scores)))
        return _vote(tables, margin=_UNCHANGED_MARGIN * favours_unchanged)

    def stretched(self, weights: list[float]) -> list[float]:
        """The candidates' weights, once a second vote has scaled the way from candidate 1 onwards.

        That takes the outputs, with which candidate 1 is always the descent's origin.
        """

        def scaled(factor: float) -> list[float]:
            unchanged, origin, *later = weights
            return [unchanged, origin + (1 - factor) * sum(later), *(factor * x for x in later)]

        if self._of(0)[0].criterion is None or not any(weights[2:]):
            return weights
        tables = [_scores(self._mixed(scaled(factor))) for factor in _STRETCHES]
        votes = _vote(tables, margin=_STRETCH_MARGIN)
        return scaled(sum(vote * x for vote, x in zip(votes, _STRETCHES, strict=True)))

    def gain_and_loss(self, weights: list[float], expected_gain: float) -> tuple[float, float]:
        """The best gain for the candidates' weighted sum, and the held-out loss with it."""
        if (first := self._of(0)[0].criterion) is None:
            return 1.0, sum(x * mean_loss(self._of(k)) for k, x in enumerate(weights) if x)
        criteria = [result.criterion for result in self._mixed(weights) if result.criterion]
        variance = _GAIN_VARIANCE * max(sum(weights[1:]), 0.1)

        def cost(gain: float) -> float:
            """The negative logarithm of the gain's posterior."""
            fit = sum(float(x(gain * x.outputs, reduction="sum")) for x in criteria)
            return fit + math.log(gain / expected_gain) ** 2 / (2 * variance)

        gain = min((expected_gain * GAINS).tolist(), key=cost) if first.has_logits else 1.0
        pairs = zip(self._of(0), criteria, strict=True)
        total = sum(result.loss_at(gain * mixed.outputs) for result, mixed in pairs)
        return gain, total / (total_weight(self._of(0)) or math.nan)

    def _of(self, candidate: int) -> list[Result]:
        return [x for fold in self._results for x in fold[min(candidate, len(fold) - 1)]]

    def _tables(self, count: int) -> list[Tensor]:
        folds = self._scores
        return [torch.cat([fold[min(k, len(fold) - 1)] for fold in folds]) for k in range(count)]

    def _mixed(self, weights: list[float]) -> list[Result]:
        """The results of a model whose outputs are this weighted sum of the candidates'."""
        used = [[(x, result) for result in self._of(k)] for k, x in enumerate(weights) if x]
        return [
            first.with_outputs(torch.stack([x * result.outputs for x, result in terms]).sum(0))
            for first, *terms in zip(self._of(0), *used, strict=True)
        ]


def _scores(results: Sequence[Result]) -> Tensor:
    return torch.cat([result.scores() for result in results]).double().nan_to_num(1e99, 1e99, 1e99)


def _vote(tables: list[Tensor], *, margin: float = 0.0, power: int = 2) -> list[float]:
    """The share of resamples in which each model is best.

    The others have to beat the first by `margin` standard errors. Each is scored at its own best
    gain, so that none wins by being merely less sure. A resample gives the examples random weights
    with a mean of 1. With a `power` of 1 that is the Bayesian bootstrap. With 2 the weights vary
    about twice as much, which spreads the votes over models that are nearly level.
    """
    scores = torch.stack([table[:, table.sum(0).argmin()] for table in tables], 1)
    excess, generator = scores - scores[:, :1], torch.Generator("cpu").manual_seed(0)
    draws = scores.new_empty(_RESAMPLES, len(scores)).exponential_(generator=generator)
    errors = (excess - excess.mean(0)).norm(dim=0)
    winners = (draws**power / power @ excess + margin * errors).argmin(1)
    shares = winners.bincount(minlength=len(tables)) / _RESAMPLES
    shares[shares < _LEAST_VOTE] = 0
    return [share / math.fsum(shares.tolist()) for share in shares.tolist()]
