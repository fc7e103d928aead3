"""The user's options, checked. None stands for a default that the run works out by itself."""

from dataclasses import dataclass
from typing import Any

from torch import nn

from .._algorithms.rules import RULES
from .._checks import check_choice, check_count, check_finite, check_not_negative, check_positive
from .._limits.limit import Limit
from .._model.user_loss import BatchLoss
from .._report.limit import VAL_DATA

_FIRST_INTERVAL, _LAST_INTERVAL = 25, 200  # Plans space out as the run settles.
_SHORTEST_RUN = 200


@dataclass(frozen=True, kw_only=True)
class ExactPlan:
    """Makes `StackelbergOptimizer` play the game of `solve`, with the whole run as its horizon.

    The first step plans the whole run on the whole of both data sets, at the cost of a `solve`,
    and the others follow that plan. The base must be plain SGD, whose learning rate is h, and
    `slices` must divide `total_steps`. The fields are the arguments of `solve` with these names.
    """

    multiplier: float | None = None
    leader_cost: float | None = None
    bound: float | None = None
    tol: float | None = None
    max_iterations: int = 500


@dataclass(frozen=True)
class Inputs:
    """The model, the data and the loss, as the user passed them."""

    model: nn.Module
    train_data: Any
    val_data: Any
    val_groups: Any
    loss: BatchLoss
    process_group: Any
    metric: Any
    predict: Any


@dataclass(frozen=True)
class Settings:
    total_steps: int | None
    target: float | None
    max_rise: float | None
    algorithm: str
    slices: int
    alpha: float | None
    beta: float
    plan_every: int | None
    budget: float | None
    plan: ExactPlan | None
    limits: dict[str, Limit]

    def __post_init__(self) -> None:
        optional = {
            "total_steps": check_count,
            "plan_every": check_count,
            "target": check_finite,
            "max_rise": check_not_negative,
            "alpha": check_not_negative,
            "budget": check_positive,
        }
        for name, check in optional.items():
            if (value := getattr(self, name)) is not None:
                check(name, value)
        check_count("slices", self.slices)
        check_choice("algorithm", self.algorithm, RULES)
        check_positive("beta", self.beta)
        if self.target is not None and self.max_rise is not None:
            raise ValueError(
                f"target={self.target} and max_rise={self.max_rise} both limit the validation "
                "loss. Pass max_rise to limit it on new data, or target to limit it on val_data."
            )

    def check_against(self, inputs: Inputs) -> None:
        has_own_limit = self.target is not None or self.max_rise is not None
        if inputs.val_data is None and (has_own_limit or inputs.val_groups is not None):
            raise ValueError("target, max_rise and val_groups refer to val_data, which is None.")
        if inputs.val_data is None and not self.limits:
            raise TypeError("val_data is None. Pass the data that you trust, or pass limits.")
        if VAL_DATA in self.limits:
            raise ValueError(f"The name {VAL_DATA!r} is reserved. Rename the limit.")

    @property
    def limits_a_rise(self) -> bool:
        return {self.max_rise, *(limit.max_rise for limit in self.limits.values())} != {None}

    def plan_interval(self, step: int) -> int:
        """The steps for which a plan that is made at `step` stays in force."""
        return self.plan_every or min(max(step, _FIRST_INTERVAL), _LAST_INTERVAL)

    @property
    def asks_to_look_ahead(self) -> bool:
        return self.plan_every is not None or self.algorithm == "intermediate"

    def run_length(self, step: int) -> int:
        """The run's length. One of unknown length is taken to be half over."""
        return self.total_steps or max(2 * step, _SHORTEST_RUN)
