"""The user's options, checked. None stands for a default that the run works out by itself."""

from dataclasses import dataclass

from .._algorithms.rules import RULES
from .._checks import check_choice, check_count, check_finite, check_not_negative, check_positive

PLAN_INTERVAL = 200
_CHEAP_WEIGHTS = 2**14  # With so few, the look-ahead's copies and passes go unnoticed.
_SHORTEST_HORIZON = 200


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

    @property
    def asks_to_look_ahead(self) -> bool:
        return self.plan_every is not None or self.algorithm == "intermediate"

    def looks_ahead(self, weights: int) -> bool:
        return self.asks_to_look_ahead or weights <= _CHEAP_WEIGHTS

    def horizon(self, step: int) -> int:
        """The run's length. One of unknown length is taken to be half over."""
        return self.total_steps or max(2 * step, _SHORTEST_HORIZON)
