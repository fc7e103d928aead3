"""Looks inside the user's loss as it runs, for what it compares and what it divides by."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

_OVER_CLASSES = (F.cross_entropy, F.nll_loss)
_OVER_TAGS = (F.binary_cross_entropy_with_logits, F.binary_cross_entropy)
_OVER_NUMBERS = (F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss)
_CRITERIA = frozenset((*_OVER_CLASSES, *_OVER_TAGS, *_OVER_NUMBERS))
_DIVISIONS = frozenset(("div", "div_", "true_divide", "divide", "__truediv__", "__itruediv__"))


@dataclass
class Criterion:
    """One call of a loss function from `torch.nn.functional`."""

    function: Callable[..., Tensor]
    outputs: Tensor
    targets: Tensor
    options: dict[str, Any]

    def __call__(self, outputs: Tensor | None = None, **changes: Any) -> Tensor:
        """Repeat the call, with other outputs or options if they are given."""
        outputs = self.outputs if outputs is None else outputs
        return self.function(outputs, self.targets, **{**self.options, **changes})

    @property
    def has_classes(self) -> bool:
        """Whether axis 1 of the outputs holds the logits of a softmax."""
        return self.function in _OVER_CLASSES and self.outputs.ndim > 1

    @property
    def has_tags(self) -> bool:
        """Whether each output is the logit or the probability of a yes-or-no label."""
        return self.function in _OVER_TAGS

    @property
    def has_numbers(self) -> bool:
        """Whether it is a distance, which is the same with outputs and targets exchanged."""
        return self.function in _OVER_NUMBERS

    @property
    def has_logits(self) -> bool:
        return self.has_classes or self.function is F.binary_cross_entropy_with_logits

    @property
    def has_indices(self) -> bool:
        return self.has_classes and not self.targets.is_floating_point()

    @property
    def is_reduced(self) -> bool:
        """If not, the loss may go on to mask or weigh its terms in ways that we cannot see."""
        return bool(self.options.get("reduction", "mean") != "none")

    def in_logits(self) -> "Criterion":
        """The same criterion in the form that takes logits, if it takes probabilities."""
        if self.function is F.nll_loss:
            return replace(self, function=F.cross_entropy)
        if self.function is F.binary_cross_entropy:
            logits = self.outputs.float().logit(1e-7)
            return replace(self, function=F.binary_cross_entropy_with_logits, outputs=logits)
        return self

    def predictions(self, outputs: Tensor | None = None) -> Tensor:
        """The probabilities for a classifier, and otherwise the outputs themselves."""
        outputs = self.outputs if outputs is None else outputs
        if self.has_classes:
            return outputs.softmax(1)
        return outputs.sigmoid() if self.has_logits else outputs

    def dense_targets(self) -> Tensor:
        """The targets in the shape of the outputs. An ignored label gives a row of zeros."""
        if not self.has_indices:
            return self.targets.expand_as(self.outputs)
        index = self.targets.long().clamp(0, self.outputs.shape[1] - 1).unsqueeze(1)
        counts = self.is_counted().unsqueeze(1).to(self.outputs.dtype)
        return torch.zeros_like(self.outputs).scatter_(1, index, counts)

    def is_counted(self) -> Tensor:
        return self.targets != self.options.get("ignore_index", -100)

    def weights(self) -> Tensor:
        """The weight of each unreduced term in the mean."""
        if not self.has_indices:
            shape = self.outputs[:, 0].shape if self.has_classes else self.outputs.shape
            return self.outputs.new_ones((), dtype=torch.float32).expand(shape)
        if (weight := self.options.get("weight")) is None:
            return self.is_counted().float()
        return weight.float()[self.targets.long() * self.is_counted()] * self.is_counted()


def along_outputs(vector: Tensor, criterion: Criterion) -> Tensor | None:
    """`vector` in a shape that broadcasts along the classes, tags or numbers, if it fits them."""
    shape = criterion.outputs.shape
    if len(vector) == 1 and not criterion.has_classes:
        return vector.reshape([1] * len(shape))
    for axis in (1,) if criterion.has_classes else (len(shape) - 1, 1):
        if 0 < axis < len(shape) and shape[axis] == len(vector):
            return vector.reshape([-1 if k == axis else 1 for k in range(len(shape))])
    return None


def sum_by_example(terms: Tensor, examples: int) -> Tensor:
    """One sum for each example. Terms that cannot be matched to the examples give a single sum."""
    return terms.reshape(examples if terms.numel() % examples == 0 else 1, -1).sum(1)


class CriterionRecorder(TorchFunctionMode):
    """Records the criteria that a loss calls, or lets `substitute` compute each in its own way.

    It also tracks the number by which a sum was divided to give each scalar. That is the batch's
    weight: with class weights, ignored labels or a mask, no other weights make the mean of the
    batches' losses equal the loss on the whole set.
    """

    def __init__(self, substitute: Callable[[Criterion], Tensor] | None = None) -> None:
        super().__init__()
        self.criteria: list[Criterion] = []
        self._substitute = substitute
        self._divisors: dict[int, tuple[Tensor, Tensor | float]] = {}  # The tensor keeps its id.

    def weight_and_value(self, loss: Tensor, examples: int) -> tuple[Tensor, Tensor]:
        """The value is 0 in place of NaN if the batch holds nothing that counts."""
        value = loss.detach().to(torch.promote_types(loss.dtype, torch.float32))
        divisor = examples if (found := self._divisor(loss)) is None else found
        weight = (
            divisor.to(value) if isinstance(divisor, Tensor) else torch.full_like(value, divisor)
        )
        return weight, value.masked_fill(weight == 0, 0.0)

    def split_by_example(self, loss: Tensor, examples: int) -> Tensor:
        """Rows of a weight and a weighted loss, which add up to those of the batch.

        The first criterion says how they are spread over the examples. Otherwise it is one row.
        """
        weight, value = self.weight_and_value(loss, examples)
        totals = torch.stack([weight, weight * value])
        if (first := next((c for c in self.criteria if c.is_reduced), None)) is None:
            return totals[None]
        columns = first.weights(), first(reduction="none").detach().nan_to_num(0.0, 0.0, 0.0).abs()
        rows = torch.stack([sum_by_example(x.to(value), examples) for x in columns], 1) + 1e-20
        return rows / rows.sum(0) * totals

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _CRITERIA and len(args) == 2:
            criterion = Criterion(func, args[0], args[1], kwargs)
            if self._substitute is not None:
                return self._substitute(criterion)
            self.criteria.append(criterion)
            result = criterion()
            if kwargs.get("reduction", "mean") == "mean":
                self._divisors[id(result)] = result, criterion.weights().sum()
            return result
        name, result = getattr(func, "__name__", ""), func(*args, **kwargs)
        if isinstance(result, Tensor) and result.numel() == 1 and args:
            divisor = self._divisor_after(name, args)
            if divisor is not None:
                self._divisors[id(result)] = result, divisor
        return result

    def _divisor(self, scalar: object) -> Tensor | float | None:
        entry = self._divisors.get(id(scalar))
        return None if entry is None else entry[1]

    def _divisor_after(self, name: str, args: Sequence[Any]) -> Tensor | float | None:
        inherited = next((d for arg in args if (d := self._divisor(arg)) is not None), None)
        if name == "mean" and inherited is None:
            return float(args[0].numel())
        if name in _DIVISIONS and len(args) > 1:
            divisor, before = args[1], self._divisor(args[0])
            if isinstance(divisor, Tensor):
                divisor = divisor.detach().float().reshape(())
            return abs(divisor) * (1.0 if before is None else before)
        return inherited
