"""The loop around every method: the stopping rule and the named outcomes."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from .._game.game import Game, Path
from .iterate import Iterate
from .methods import Method
from .target import AugmentedLagrangian


class Status(str, enum.Enum):
    """How `solve` ended. Each member equals its string."""

    CONVERGED = "converged"
    OUT_OF_ITERATIONS = "out_of_iterations"
    TARGET_UNREACHABLE = "target_unreachable"
    DIVERGED = "diverged"
    STALLED = "stalled"
    STOPPED = "stopped"

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Outcome:
    status: Status
    path: Path
    history: list[dict[str, float]]
    first_residual: float


@dataclass
class History:
    """The records of a run, which several methods may add to in turn.

    `observe` sees each record, and stops the run by returning True. A warm start passes the
    `first_residual` of the run that it continues.
    """

    max_iterations: int
    observe: Callable[[dict[str, float]], bool] = lambda record: False
    first_residual: float = 0.0
    records: list[dict[str, float]] = field(default_factory=list)
    ending: Status | None = None  # By the callback or by the number of iterations

    def record(
        self, residual: float, val_loss: float, multiplier: float, costs: dict[str, float]
    ) -> Status | None:
        """Add an iteration. Returns the status that ends the run here, unless it has converged."""
        if not self.records or self.first_residual == 0:
            self.first_residual = max(self.first_residual, residual)
        record = {
            "iteration": len(self.records) + 1,
            "residual": residual / (self.first_residual or 1.0),
            "val_loss": val_loss,
            "multiplier": multiplier,
            **{f"{role}_cost": cost for role, cost in costs.items()},
        }
        self.records.append(record)
        stop = self.observe(dict(record))
        if stop or len(self.records) >= self.max_iterations:
            self.ending = Status.STOPPED if stop else Status.OUT_OF_ITERATIONS
        return self.ending

    def outcome(self, status: Status, path: Path) -> Outcome:
        return Outcome(status, path, self.records, self.first_residual)


def first_iterate(game: Game, method: Method, path: Path) -> Iterate:
    """What `run` would record first. Its residual is the one that `tol` refers to."""
    game = replace(game)
    if game.constraint.target is not None:
        AugmentedLagrangian(game, path, method.tol)  # It sets the penalty of `game.constraint`.
    return next(method.iterates(game, path), None) or Iterate.at(game, path, math.inf)


def run(game: Game, method: Method, path: Path, history: History) -> Outcome:
    """Iterate until ‖u − clip(u − g)‖ ≤ tol × the first residual and the target holds."""
    target = None if game.constraint.target is None else AugmentedLagrangian(game, path, method.tol)
    controls = path.controls
    iterates = method.iterates(game, path, lambda: method.tol * history.first_residual)
    del path  # The trajectory would stay in memory throughout.
    status = None
    for current in iterates:
        if not current.is_finite:
            status = Status.DIVERGED
            break
        controls, multiplier = current.controls, game.constraint.estimate(current.val_loss)
        status = history.record(current.residual, current.val_loss, multiplier, current.costs)
        floor = method.tol * history.first_residual
        settled = target is None or target.is_settled(current.val_loss)
        if settled and current.residual <= floor:
            path = current.path or game.forward(controls)  # Slices may have tiny gaps left.
            if target is None or target.is_settled(path.val_loss):
                return history.outcome(Status.CONVERGED, path)
        if settled and current.stuck and status is not Status.STOPPED:
            ran_away = current.residual > history.first_residual
            status = Status.DIVERGED if ran_away else Status.STALLED
        elif status is None and target is not None:
            target.update(current, floor)
            status = Status.TARGET_UNREACHABLE if target.unreachable else None
        if status is not None:
            break
    assert status is not None
    return history.outcome(status, game.forward(controls))
