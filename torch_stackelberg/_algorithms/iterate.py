"""What every method hands to the driver after an iteration.

A method is a generator of these. The driver may replace `game.constraint` between two of them.
"""

import math
from dataclasses import dataclass

from .._game.agent import Controls
from .._game.constraint import Constraint
from .._game.game import Game, Path


@dataclass(frozen=True)
class Iterate:
    controls: Controls
    val_loss: float
    residual: float  # ‖u − clip(u − g)‖ over both agents
    costs: dict[str, float]  # J1 and J2
    stuck: bool = False  # No step helps any more, under the present constraint.
    path: Path | None = None  # Where the controls lead, if an exact sweep has shown it

    @classmethod
    def at(cls, game: Game, path: Path, residual: float, stuck: bool = False) -> "Iterate":
        costs = {role: game.running_cost(path, role) for role in game.agents}
        return cls(path.controls, path.val_loss, residual, costs, stuck, path)

    @property
    def is_finite(self) -> bool:
        return all(map(math.isfinite, (self.val_loss, self.residual, *self.costs.values())))


class StepTooLong(Exception):
    """The controls have led to weights whose curvature makes the Euler steps unstable."""

    def __init__(self, curvature: float) -> None:
        self.curvature = curvature


def much_changed(old: Constraint | None, new: Constraint) -> bool:
    """Whether what was learnt about the leader's curvature under `old` is void under `new`."""
    if old is None or old.penalty != new.penalty:
        return True
    low, high = sorted((old.multiplier, new.multiplier))
    return high > 3 * low
