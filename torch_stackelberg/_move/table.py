"""The held-out examples' results under each candidate, and under a mixture of the candidates.

Everything here is on the CPU and the same on every rank. Candidate 0 is the model as it was.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._data.batches import leaves, map_leaves
from .._model.criteria import Criterion, along_outputs, sum_by_example
from .._report.predictions import Predictions, take

# Inverse temperatures, by which a classifier's logits may be multiplied
GAINS = 2 ** (torch.arange(-10, 11, device="cpu") / 4)
_MOST_AT_ONCE = 2**16  # Logits that are scored together, at several gains
_IGNORED = -100  # torch's default label for "does not count", which also pads


@dataclass(frozen=True)
class Result:
    """What one model gives on one batch.

    Attributes:
        losses: A weight and a weighted loss for each example, or for the whole batch.
        criterion: The criterion that the loss called, if the output layer is known.
        outputs, targets: As a metric takes them, if they are kept.
    """

    losses: Tensor
    criterion: Criterion | None = None
    outputs: Any = None
    targets: Any = None

    @functools.cached_property
    def scores(self) -> Tensor:
        """Each row's weighted score, with a column for each gain if the outputs are logits.

        Over classes it is Brier's score. Unlike the log loss, it pays little for mere certainty.
        """
        if (criterion := self.criterion) is None:
            return self.losses[:, 1:]
        outputs, terms = criterion.outputs, list[Tensor]()
        if criterion.has_classes:
            targets, weights = criterion.dense_targets(), criterion.weights()
            for gains in GAINS.split(_MOST_AT_ONCE // (outputs.numel() + 1) + 1):
                scaled = gains.view(-1, *[1] * outputs.ndim) * outputs
                terms += list((scaled.softmax(2) - targets).square().sum(2) * weights)
        else:
            factors = GAINS if criterion.has_logits else [1.0]
            terms = [criterion(factor * outputs, reduction="none") for factor in factors]
        return torch.stack([sum_by_example(x, len(self.losses)) for x in terms], 1)

    def losses_at(self, outputs: Tensor) -> Tensor:
        """The weighted losses, if the criterion had been given these outputs."""
        assert self.criterion is not None
        own = float(self.criterion(reduction="sum"))
        terms = sum_by_example(self.criterion(outputs, reduction="none"), len(self.losses))
        return terms * (float(self.losses[:, 1].sum()) / own if own else 1.0)


@dataclass(frozen=True)
class Choice:
    """A model between the candidates.

    Attributes:
        weights: The candidates' shares, which add up to 1.
        factors, shift: If the output layer is known, the criterion's outputs are the sum of the
            candidates' times `factors`, plus `shift`.
    """

    weights: Sequence[float]
    factors: Sequence[float]
    shift: Tensor | None = None

    @property
    def has_moved(self) -> bool:
        return self.factors[0] != 1 or any(self.weights[1:]) or self.shift is not None

    def further(self, last: int) -> "Choice":
        """The same choice, with each moved candidate's weight on the next one, up to `last`."""
        shifted = ([x[0], 0.0, *x[1:]] for x in (self.weights, self.factors))
        weights, factors = ([*x[:last], sum(x[last:])] for x in shifted)
        return Choice(weights, factors, self.shift)


UNCHANGED = Choice([1.0], [1.0])


@dataclass(frozen=True)
class Part:
    """One held-out batch, with a row and a group for each example and a result for each candidate.

    A fold that has stopped early stands for its later candidates with its last one.
    """

    fold: int
    rows: Tensor
    groups: Tensor
    results: list[Result]

    def result(self, candidate: int) -> Result:
        return self.results[min(candidate, len(self.results) - 1)]

    def criterion(self, choice: Choice) -> Criterion:
        criteria = (self.result(k).criterion for k in itertools.count())
        terms = [x * c.outputs for x, c in zip(choice.factors, criteria, strict=False) if x and c]
        assert (first := self.results[0].criterion) is not None
        shift = None if choice.shift is None else along_outputs(choice.shift, first)
        return replace(first, outputs=sum(terms[1:], terms[0]) + (0 if shift is None else shift))

    def losses(self, choice: Choice) -> Tensor:
        """Without the criterion's outputs it is the mixture of the candidates' losses."""
        if choice.has_moved and self.results[0].criterion is not None:
            return self.results[0].losses_at(self.criterion(choice).outputs)
        terms = [x * self.result(k).losses[:, 1] for k, x in enumerate(choice.weights) if x]
        return torch.stack(terms).sum(0)

    def mixture(self, choice: Choice) -> Result:
        losses = torch.stack([self.results[0].losses[:, 0], self.losses(choice)], 1)
        return Result(losses, self.results[0].criterion and self.criterion(choice))

    def outputs(self, choice: Choice) -> Any:
        if choice.has_moved and self.to_outputs is not None:
            return self.to_outputs(self.criterion(choice).outputs)
        used = {k: weight for k, weight in enumerate(choice.weights) if weight}
        median = next(k for k in used if sum(choice.weights[: k + 1]) >= 0.5)

        def mixed(*tensors: Tensor) -> Tensor:
            if not tensors[0].is_floating_point():  # Predicted classes have no mean.
                return tensors[list(used).index(median)]
            return torch.stack([x * y for x, y in zip(used.values(), tensors, strict=True)]).sum(0)

        return _combined(mixed, [self.result(k).outputs for k in used])

    @functools.cached_property
    def to_outputs(self) -> Callable[[Tensor], Tensor] | None:
        """The function that turns the criterion's outputs into a metric's, if it is a usual one."""
        criterion, wanted = self.results[0].criterion, self.results[0].outputs
        if criterion is None or not isinstance(wanted, Tensor):
            return None
        links: list[Callable[[Tensor], Tensor]] = [torch.clone, torch.sigmoid]
        if criterion.has_classes:
            over_classes = (torch.log_softmax, torch.softmax, torch.argmax)
            links[:0] = [functools.partial(link, dim=1) for link in over_classes]
        for link, moves_axis in itertools.product(links, {False, criterion.outputs.ndim > 2}):
            if link(criterion.outputs).numel() == wanted.numel():
                view = functools.partial(_arranged, link, moves_axis, wanted)
                found = view(criterion.outputs).double()
                if torch.allclose(found, wanted.double().clamp(min=-1e30), 0.02, 0.002):
                    return view
        return None

    def owners(self, count: int) -> Tensor:
        """The example to which each of so many rows belongs, if all have equally many."""
        return torch.arange(count, device="cpu") * len(self.rows) // max(count, 1)


def scores_of(parts: Sequence[Part]) -> tuple[Tensor, Tensor]:
    """A score for each row and candidate, of which lower is better, and each row's group.

    Each candidate is scored at its own best gain, so that none wins by being merely less sure.
    """
    columns = []
    for k in range(max(len(part.results) for part in parts)):
        table = torch.cat([part.result(k).scores for part in parts])
        table = table.double().nan_to_num(1e99, 1e99, 1e99)
        columns.append(table[:, table.sum(0).argmin()])
    groups = [part.groups[part.owners(len(part.results[0].losses))] for part in parts]
    return torch.stack(columns, 1), torch.cat(groups)


def mean_loss(results: Iterable[Result]) -> float:
    weight, total = torch.cat([result.losses for result in results]).double().sum(0).tolist()
    return total / (weight or torch.nan)


def losses_of(parts: Sequence[Part], by_fold: Sequence[Choice], chosen: Choice) -> Predictions:
    """Weighted losses in place of outputs, and their weights in place of targets."""
    weights = [part.results[0].losses[:, 0] for part in parts]
    return _assembled(parts, Part.losses, weights, by_fold, chosen)


def predictions_of(
    parts: Sequence[Part], by_fold: Sequence[Choice], chosen: Choice
) -> Predictions | None:
    """None if the outputs were not kept, or cannot be joined.

    Args:
        by_fold: For each fold, the choice that was made without it.
        chosen: The choice that all folds made together.
    """
    if not all(map(_has_fixed_targets, parts)):
        return None
    try:
        targets = [part.results[0].targets for part in parts]
        return _assembled(parts, Part.outputs, targets, by_fold, chosen)
    except (RuntimeError, ValueError):  # The batches differ in their shapes or their structure.
        return None


def _assembled(
    parts: Sequence[Part],
    read: Callable[[Part, Choice], Any],
    targets: list[Any],
    by_fold: Sequence[Choice],
    chosen: Choice,
) -> Predictions:
    may_pad = not any(x.is_floating_point() for x in leaves(targets))
    join = functools.partial(_combined, _padded if may_pad else lambda *x: torch.cat(x))
    rows, groups, folds = [], [], []
    for part, own in zip(parts, targets, strict=True):
        owners = part.owners(count := len(leaves(own)[0]))
        rows.append(part.rows[owners] if count % len(part.rows) == 0 else -torch.ones_like(owners))
        groups.append(part.groups[owners])
        folds.append(torch.full_like(owners, part.fold))
    columns = [
        torch.cat(rows),
        labels := join(targets),
        join([read(part, UNCHANGED) for part in parts]),
        join([read(part, by_fold[part.fold]) for part in parts]),
        torch.cat(groups),
        torch.cat(folds),
        join([read(part, chosen) for part in parts]),
    ]
    order = columns[0].argsort(stable=True)
    if may_pad and isinstance(labels, Tensor) and labels.ndim == 1:
        order = order[labels[order] != _IGNORED]
    return Predictions(*take(columns, order), _has_moved=chosen.has_moved)  # type: ignore[misc]


def _has_fixed_targets(part: Part) -> bool:
    """They are not fixed if the loss passes the model's outputs to its criterion second."""
    first, last = part.results[0].targets, part.results[-1].targets
    if first is None or last is None:
        return first is not None and (part.to_outputs is not None)
    pairs = zip(leaves(first), leaves(last), strict=False)
    return all(a.shape == b.shape and torch.allclose(a, b, equal_nan=True) for a, b in pairs)


def _arranged(
    link: Callable[[Tensor], Tensor], moves_axis: bool, like: Tensor, outputs: Tensor
) -> Tensor:
    linked = link(outputs)
    return (linked.movedim(1, -1) if moves_axis else linked).reshape(like.shape).to(like.dtype)


def _combined(function: Callable[..., Tensor], contents: Sequence[Any]) -> Any:
    """`function` of the tensors that have the same place in each of these tuples or dicts."""
    columns = zip(*map(leaves, contents), strict=True)
    return map_leaves(lambda _: function(*next(columns)), contents[0])


def _padded(*tensors: Tensor) -> Tensor:
    """Join batches whose sequences differ in length."""
    sizes = [max(x) for x in zip(*(tensor.shape[:0:-1] for tensor in tensors), strict=True)]

    def widths(tensor: Tensor) -> list[int]:
        return [x for a, b in zip(sizes, tensor.shape[:0:-1], strict=True) for x in (0, a - b)]

    return torch.cat([F.pad(x, widths(x), value=_IGNORED) if sizes else x for x in tensors])
