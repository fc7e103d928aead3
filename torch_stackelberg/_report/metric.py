"""The user's metric, in any of the forms that they may pass."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

MetricFunction = Callable[[Any, Any], Any]


class Metric:
    """Turns outputs and targets into a number, or into a vector of them, in double precision.

    Attributes:
        labels: The keys of the latest result, if the function returns a dict.
        is_optional: Set for a trainer's own metric, which the user has not asked us to compute.
            Its failure must not stop the run.
    """

    def __init__(self, function: MetricFunction) -> None:
        if not callable(function):
            raise TypeError(
                f"metric={function!r} cannot be called. Pass a function metric(outputs, targets), "
                "or a torchmetrics object."
            )
        self.function = function
        name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        self.name = "metric" if name == "<lambda>" else str(name)
        self.higher_is_better = getattr(function, "higher_is_better", None) in (None, True)
        self.is_optional = bool(getattr(function, "is_optional", False))
        self.labels: tuple[str, ...] = ()

    def __call__(self, outputs: Any, targets: Any) -> Tensor:
        function = self.function
        if isinstance(function, nn.Module) and hasattr(function, "reset"):
            result = self._own_copy(function)(outputs, targets)
        else:
            result = function(outputs, targets)
        if isinstance(result, Mapping):
            numbers = {str(k): float(x) for k, x in result.items() if _is_number(x)}
            self.labels, result = tuple(numbers), list(numbers.values())
        values = torch.as_tensor(result, dtype=torch.float64, device="cpu").detach()
        return values.flatten() if values.ndim else values

    def checked(self, outputs: Any, targets: Any) -> Tensor:
        """As a call, but a failure raises an error that names its cause."""
        given = f"outputs {_shape_of(outputs)} and targets {_shape_of(targets)}"
        try:
            values = self(*copy.deepcopy((outputs, targets)))
        except Exception as error:
            raise ValueError(
                f"The metric {self.name} failed on {given}: {error!r}. It has to take CPU tensors "
                "of many examples, and return a number or a vector. If it needs other arguments, "
                "pass predict=lambda model, batch: (outputs, targets)."
            ) from error
        if not values.isfinite().any():
            raise ValueError(
                f"The metric {self.name} returned {values.tolist()} on {given}. Look for a "
                "division by 0, as for a class that is never predicted, and return a finite number."
            )
        return values

    def _own_copy(self, module: Any) -> Any:
        """A torchmetrics object has a state and a device, and the user's must keep theirs."""
        if not hasattr(self, "_copy"):
            self._copy = copy.deepcopy(module).cpu()
            for part in self._copy.modules():
                part.dist_sync_on_step = False
        self._copy.reset()
        return self._copy


def _is_number(thing: Any) -> bool:
    return hasattr(thing, "__float__") and not getattr(thing, "ndim", 0)


def _shape_of(thing: Any) -> str:
    is_tensor = isinstance(thing, Tensor)
    return f"of shape {tuple(thing.shape)}" if is_tensor else f"in a {type(thing).__name__}"
