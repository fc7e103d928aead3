"""What a model does on held-out batches, kept on the CPU so that every rank can judge it alike."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.batches import Batch
from .._data.transfer import to_cpu
from .._model.criteria import Criterion, sum_by_example
from .._objective.validation import ValidationLoss

# Inverse temperatures, by which a classifier's logits may be multiplied
GAINS = 2 ** (torch.arange(-10, 11, device="cpu") / 4)


@dataclass(frozen=True)
class Result:
    """One batch's result. It has a `criterion` only if the output layer is known."""

    rows: Tensor  # A weight and a weighted loss for each example, or for the whole batch
    criterion: Criterion | None = None

    @property
    def outputs(self) -> Tensor:
        assert self.criterion is not None
        return self.criterion.outputs

    def with_outputs(self, outputs: Tensor) -> "Result":
        """The same batch with other outputs, for `scores`."""
        assert self.criterion is not None
        return Result(self.rows, dataclasses.replace(self.criterion, outputs=outputs))

    def scores(self) -> Tensor:
        """Each row's weighted score, with a column for each gain if the outputs are logits.

        Over classes it is Brier's score. Unlike the log loss, it pays little for mere certainty.
        """
        criterion = self.criterion
        if criterion is None:
            return self.rows[:, 1:]
        if criterion.has_classes:
            scaled = GAINS.view(-1, *[1] * criterion.outputs.ndim) * criterion.outputs
            errors = scaled.softmax(2) - criterion.dense_targets()
            terms = list(errors.square().sum(2) * criterion.weights())
        else:
            gains = GAINS if criterion.has_logits else [1.0]
            terms = [criterion(gain * criterion.outputs, reduction="none") for gain in gains]
        return torch.stack([sum_by_example(x, len(self.rows)) for x in terms], 1)

    def loss_at(self, outputs: Tensor) -> float:
        """The weighted loss that these outputs would have given."""
        assert self.criterion is not None
        own, other = (float(self.criterion(x, reduction="sum")) for x in (None, outputs))
        return float(self.rows[:, 1].sum()) * other / own if own else other


def evaluate(data: ValidationLoss, batches: Iterable[Batch], keeps_outputs: bool) -> list[Result]:
    """The results of all ranks' batches at the present weights."""

    def run(batch: Batch) -> tuple[Tensor, list[Criterion]]:
        rows, criteria = data.measure_examples(batch)
        return rows, [criteria[0].in_logits()] if keeps_outputs and len(criteria) == 1 else []

    found = data.map(run, batches)
    tensors = [[rows, *(x for c in kept for x in (c.outputs, c.targets))] for rows, kept in found]
    arrived = iter(to_cpu([tensor for group in tensors for tensor in group]))
    mine = []
    for _, kept in found:
        rows, criterion = next(arrived).clone(), None
        for original in kept:
            options = original.options.items()
            criterion = dataclasses.replace(
                original,
                outputs=next(arrived).clamp(min=-1e30),  # A model may mask a class with −∞.
                targets=next(arrived).clone(),
                options={k: to_cpu([x])[0] if isinstance(x, Tensor) else x for k, x in options},
            )
        mine.append(Result(rows, criterion))
    return [result for theirs in data.ranks.gather(mine) for result in theirs]


def total_weight(results: Sequence[Result]) -> float:
    return sum(float(result.rows[:, 0].sum()) for result in results)


def mean_loss(results: Sequence[Result]) -> float:
    total = sum(float(result.rows[:, 1].sum()) for result in results)
    return total / (total_weight(results) or torch.nan)
