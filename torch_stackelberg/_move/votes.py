"""Lets the held-out examples choose between the models along the descent."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .results import GAINS, Result, mean_loss, total_weight

_RESAMPLES = 1000
_LEAST_VOTE = 0.02  # A candidate with less is not worth the steps that lead to it.
_GAIN_VARIANCE = 0.25  # Of the prior on the last gain's logarithm, which allows a factor of 2 or 3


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
        self._scores[-1].append(torch.cat([result.scores() for result in results]).double())

    def votes(self, count: int | None = None) -> list[float]:
        """For the first `count` candidates, the share of bootstrap samples in which each is best.

        Each is scored at its own best gain, so that none wins by being merely less sure.
        """
        columns = []
        for candidate in range(count or max(map(len, self._scores))):
            table = torch.cat([fold[min(candidate, len(fold) - 1)] for fold in self._scores])
            table = table.nan_to_num(1e100, 1e100, 1e100)
            columns.append(table[:, table.sum(0).argmin()])
        scores, generator = torch.stack(columns, 1), torch.Generator("cpu").manual_seed(0)
        weights = scores.new_empty(_RESAMPLES, len(scores)).exponential_(generator=generator)
        winners = (weights @ (scores - scores[:, :1])).argmin(1)
        shares = winners.bincount(minlength=len(columns)) / _RESAMPLES
        shares[shares < _LEAST_VOTE] = 0
        return [share / math.fsum(shares.tolist()) for share in shares.tolist()]

    def gain_and_loss(self, votes: Sequence[float], expected_gain: float) -> tuple[float, float]:
        """The best gain for the candidates' weighted average, and the held-out loss with it."""
        voted = {
            candidate: [r for fold in self._results for r in fold[min(candidate, len(fold) - 1)]]
            for candidate, vote in enumerate(votes)
            if vote or not candidate
        }
        unchanged = voted[0]
        if (criterion := unchanged[0].criterion) is None:
            return 1.0, sum(votes[k] * mean_loss(results) for k, results in voted.items())
        averages = [
            torch.stack([votes[k] * _outputs(results[j]) for k, results in voted.items()]).sum(0)
            for j in range(len(unchanged))
        ]
        pairs, gain = list(zip(unchanged, averages, strict=True)), 1.0

        def cost(gain: float) -> float:
            """The negative logarithm of the gain's posterior."""
            fit = sum(
                float(r.criterion(gain * x, reduction="sum")) for r, x in pairs if r.criterion
            )
            return fit + math.log(gain / expected_gain) ** 2 / (2 * _GAIN_VARIANCE)

        if criterion.has_logits:
            gain = min(GAINS.tolist(), key=cost)
        total = sum(result.loss_at(gain * outputs) for result, outputs in pairs)
        return gain, total / (total_weight(unchanged) or math.nan)


def _outputs(result: Result) -> Tensor:
    assert result.criterion is not None
    return result.criterion.outputs
