"""Runs the model on held-out batches, and brings the results of all ranks to the CPU."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._data.batches import Batch, is_dense, leaves, map_leaves
from .._data.transfer import to_cpu
from .._memory import is_out_of_memory
from .._model.criteria import Criterion
from .._model.user_loss import Predict, recording_pairs
from .._objective.validation import ValidationLoss
from .table import Part, Result

_MOST_OUTPUTS = 2**21  # Of all held-out examples, since they are kept for every candidate


@dataclass(frozen=True)
class Evaluation:
    """Call it on this rank's batches to get the results of all ranks' at the present weights.

    Attributes:
        keeps_criterion: Whether to keep the loss's criterion, if it calls a single one.
        keeps_outputs: Whether to keep outputs and targets for a metric. They come from `predict`,
            or else from the call of `loss_fn`, or else from the single criterion.
    """

    data: ValidationLoss
    keeps_criterion: bool = False
    keeps_outputs: bool = False
    predict: Predict | None = None

    def __call__(self, batches: Iterable[Batch]) -> list[Result]:
        found = self.data.map(self._run, batches)
        tensors = [x.as_subclass(Tensor) for x in leaves([kept for kept, _ in found])]
        arrived, mine = iter(to_cpu(tensors)), []
        for kept, criterion in found:
            losses, pair, arguments = map_leaves(lambda _: next(arrived).clone(), kept)
            if criterion is not None:
                outputs, targets, options = arguments
                criterion = dataclasses.replace(
                    criterion,
                    outputs=outputs.clamp_(min=-1e30),  # A model may mask a class with −∞.
                    targets=targets,
                    options=criterion.options | options,
                )
            mine.append(Result(losses, criterion, *pair))
        return [result for theirs in self.data.ranks.gather(mine) for result in theirs]

    def outputs_per_example(self, batches: list[Batch]) -> float | None:
        """How many numbers a metric would get for each example, or None if it can get none."""
        pairs = self.data.map(lambda batch: self._run(batch)[0][1], batches)
        sizes = [
            sum(x.numel() for x in leaves(pair[0])) / batch.size if pair else None
            for pair, batch in zip(pairs, batches, strict=True)
        ]
        everyone = [size for theirs in self.data.ranks.gather(sizes) for size in theirs]
        return None if None in everyone else max(everyone)

    def _run(self, batch: Batch) -> tuple[list[Any], Criterion | None]:
        with recording_pairs(self.data.evaluator.batch_loss) as pairs:
            losses, criteria = self.data.measure_examples(batch)
        single = criteria[0] if len(criteria) == 1 else None
        if not self.keeps_outputs:
            pairs = []
        elif self.predict is not None:
            pairs = []
            with suppress(*[ValueError] * getattr(self.predict, "is_optional", False)):
                pairs = [self._predicted(self.predict, batch)]
        elif single is not None:
            pairs.append(torch.atleast_1d(single.outputs, single.targets))
        pair = next(filter(_has_rows, pairs), ())
        if single is None or not self.keeps_criterion:
            return [losses, pair, []], None
        single = single.in_logits()
        options = {key: x for key, x in single.options.items() if isinstance(x, Tensor)}
        return [losses, pair, [single.outputs, single.targets, options]], single

    def _predicted(self, predict: Predict, batch: Batch) -> Any:
        evaluator, way_out = self.data.evaluator, "It has to return (outputs, targets)"
        try:
            with evaluator.surroundings(
                batch, evaluator.requirements.mode, False, False
            ) as content:
                pair = predict(evaluator.model.module, content)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise ValueError(f"predict(model, batch) failed: {error!r}. {way_out}.") from error
        evaluator.model.reshard()
        if not isinstance(pair, (tuple, list)) or len(pair) != 2 or not _has_rows(pair):
            got = map_leaves(lambda x: getattr(x, "shape", type(x).__name__), pair)
            raise ValueError(
                f"predict(model, batch) returned {got}. {way_out}, as tensors of equal length."
            )
        return pair


def held_out_examples(data: ValidationLoss) -> int:
    """The most examples that the folds hold out together. More would hardly sharpen the choice."""
    return 128 if data.has_sequences else 512


def most_outputs_per_example(data: ValidationLoss) -> float:
    """A small set may keep more for each, as long as that is little beside the model's weights."""
    weights = sum(p.numel() for p in data.model.module.parameters())
    return max(
        _MOST_OUTPUTS / held_out_examples(data), min(_MOST_OUTPUTS, weights / 4) / data.count
    )


def held_out_parts(
    evaluate: Evaluation, group_of: Mapping[int, int], fold: int, places: Sequence[int]
) -> tuple[list[Batch], list[Part]]:
    """This rank's batches of these units, and all ranks' parts with the present model's results."""
    data, batches, examples = evaluate.data, list[Batch](), list[Tensor]()
    runs = data.runs(sorted(places, key=group_of.__getitem__), data.part_size(places))
    for seed, run in enumerate(runs):
        pairs = [(row, group_of[place]) for place in run for row in data.data.rows([place])]
        for batch in data.data.read(run, seed):
            own, pairs = pairs[: batch.size], pairs[batch.size :]
            own += [(-1, group_of[run[0]])] * (batch.size - len(own))
            batches.append(batch)
            examples.append(torch.tensor(own, device="cpu").T)
    batches = list(data.on_device(batches))
    everyone = [x for theirs in data.ranks.gather(examples) for x in theirs]
    found = zip(everyone, evaluate(batches), strict=True)
    return batches, [Part(fold, rows, ids, [result]) for (rows, ids), result in found]


def _has_rows(pair: Any) -> bool:
    tensors = leaves(pair)
    return all(map(leaves, pair)) and all(
        is_dense(x) and not x.is_complex() and x.ndim and len(x) == len(tensors[0]) for x in tensors
    )
