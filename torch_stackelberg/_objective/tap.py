"""Looks inside the user's loss as it runs: what it compares, and what it divides by."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

_OVER_CLASSES = (F.cross_entropy, F.nll_loss)
_ELEMENTWISE = (
    F.binary_cross_entropy_with_logits, F.binary_cross_entropy,
    F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss,
)  # fmt: skip
_CRITERIA = frozenset((*_OVER_CLASSES, *_ELEMENTWISE))
_DIVISIONS = frozenset(("div", "div_", "true_divide", "divide", "__truediv__", "__itruediv__"))


@dataclass
class Criterion:
    """One call of a loss function from `torch.nn.functional`."""

    function: Callable[..., Tensor]
    outputs: Tensor
    targets: Tensor
    options: dict[str, Any]

    @property
    def has_classes(self) -> bool:
        """Whether axis 1 of the outputs holds the logits of a softmax."""
        return self.function in _OVER_CLASSES and self.outputs.ndim > 1

    @property
    def has_labels(self) -> bool:
        return self.has_classes and not self.targets.is_floating_point()

    def __call__(self, **changes: Any) -> Tensor:
        return self.function(self.outputs, self.targets, **{**self.options, **changes})

    def masses(self) -> Tensor:
        """The weight of each unreduced term in the mean."""
        if not self.has_labels:
            shape = self.outputs[:, 0].shape if self.has_classes else self.outputs.shape
            return self.outputs.new_ones((), dtype=torch.float32).expand(shape)
        counts = self.targets != self.options.get("ignore_index", -100)
        if (weight := self.options.get("weight")) is None:
            return counts.float()
        return weight.float()[self.targets.long() * counts] * counts


class Tap(TorchFunctionMode):
    """Records the criteria that are called. `replace` may compute one in its own way.

    It also follows the *mass* of every scalar: the number by which a sum was divided to give it.
    Only with those as weights is a mean of batch means the mean over the set, when classes have
    weights, labels are ignored, or a mask is applied.
    """

    def __init__(self, replace: Callable[[Criterion], Tensor] | None = None) -> None:
        super().__init__()
        self.criteria: list[Criterion] = []
        self._replace = replace
        self._masses: dict[int, tuple[Tensor, Tensor | float]] = {}  # The tensor keeps its id.

    def mass(self, loss: object) -> Tensor | float | None:
        entry = self._masses.get(id(loss))
        return None if entry is None else entry[1]

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _CRITERIA and len(args) == 2:
            criterion = Criterion(func, args[0], args[1], kwargs)
            result = criterion() if self._replace is None else self._replace(criterion)
            if self._replace is None:
                self.criteria.append(criterion)
            if kwargs.get("reduction", "mean") == "mean":
                self._masses[id(result)] = result, criterion.masses().sum()
            return result
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.numel() == 1 and args:
            mass = self._mass_of(getattr(func, "__name__", ""), args)
            if mass is not None:
                self._masses[id(result)] = result, mass
        return result

    def _mass_of(self, name: str, args: Sequence[Any]) -> Tensor | float | None:
        inherited = next((m for arg in args if (m := self.mass(arg)) is not None), None)
        if name == "mean" and inherited is None:
            return float(args[0].numel())
        if name in _DIVISIONS and len(args) > 1:
            divisor, before = args[1], self.mass(args[0])
            divisor = (
                divisor.detach().float().reshape(()) if isinstance(divisor, Tensor) else divisor
            )
            return abs(divisor) * (1.0 if before is None else before)
        return inherited
