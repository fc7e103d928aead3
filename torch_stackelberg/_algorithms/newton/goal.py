"""The validation loss at the end of the flow, and whether it is on target."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from .expansion import Expansion


class Loss:
    """Φ around one point."""

    def __init__(self, validation: Expansion, point: Tensor) -> None:
        self.validation, self.point = validation, point
        self.value, self.gradient = validation.value_and_gradient(point)

    @cached_property
    def hessian(self) -> Tensor:
        return self.validation.hessians(self.point[None])[0, 0].nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def noise(self) -> float:
        """How much rounding changes Φ. A sum of squares loses digits as its residuals shrink."""
        size, value = self.point.abs(), abs(self.value)
        outputs = float(size @ self.hessian.abs() @ size)
        return self.validation.precision * (4 * value + math.sqrt(value * outputs))


@dataclass(frozen=True)
class Goal:
    """Φ ≤ z, and within `tolerance` of z unless λ = 0; without a target, any Φ."""

    target: float | None
    tolerance: float

    def slack(self, loss: Loss) -> float:
        return max(self.tolerance / 2, loss.noise)

    def excess(self, loss: Loss, multiplier: float) -> float:
        """How far Φ is from the middle of the interval that counts as on target."""
        if self.target is None:
            return 0.0
        excess = loss.value - (self.target - self.slack(loss))
        return excess if multiplier > 0 or loss.value > self.target else 0.0

    def is_met(self, loss: Loss, multiplier: float, margin: float = 1.0) -> bool:
        return abs(self.excess(loss, multiplier)) <= margin * self.slack(loss)
