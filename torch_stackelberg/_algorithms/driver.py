"""The loop around every method: the stopping rule and the named outcomes."""

import enum
from collections.abc import Callable
from dataclasses import dataclass

from .._game.game import Game, Path
from .methods import Method
from .target import Target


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


def run(
    game: Game,
    method: Method,
    path: Path,
    max_iterations: int,
    observe: Callable[[dict[str, float]], bool] = lambda record: False,
    first_residual: float = 0.0,
) -> Outcome:
    """Iterate from `path` until ‖u − clip(u − g)‖ ≤ tol × the first residual and the target holds.

    `observe` sees each iteration's record, and stops the run by returning True. A warm start
    passes the `first_residual` of the run that it continues.
    """
    target = None if game.constraint.target is None else Target(game, path, method.tol)
    history: list[dict[str, float]] = []
    controls, iterates = path.controls, method.iterates(game, path)
    del path  # The trajectory would stay in memory throughout.
    status = None
    for iteration, current in enumerate(iterates, start=1):
        if not current.is_finite:
            status = Status.DIVERGED
            break
        controls = current.controls
        if iteration == 1 or first_residual == 0:
            first_residual = max(first_residual, current.residual)
        floor = method.tol * first_residual
        record = {
            "iteration": iteration,
            "residual": current.residual / (first_residual or 1.0),
            "val_loss": current.val_loss,
            "multiplier": game.constraint.estimate(current.val_loss),
            **{f"{role}_cost": cost for role, cost in current.costs.items()},
        }
        history.append(record)
        stop = observe(dict(record))
        settled = target is None or target.is_settled(current.val_loss)
        if settled and current.residual <= floor:
            path = current.path or game.forward(controls)  # Slices may have tiny gaps left.
            if target is None or target.is_settled(path.val_loss):
                return Outcome(Status.CONVERGED, path, history, first_residual)
        if stop:
            status = Status.STOPPED
        elif settled and current.stuck:
            status = Status.DIVERGED if current.residual > first_residual else Status.STALLED
        elif iteration == max_iterations:
            status = Status.OUT_OF_ITERATIONS
        elif target is not None:
            target.update(current, floor)
            status = Status.TARGET_UNREACHABLE if target.unreachable else None
        if status is not None:
            break
    assert status is not None
    return Outcome(status, game.forward(controls), history, first_residual)
