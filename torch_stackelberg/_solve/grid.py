"""The time grid: its defaults, from the measured curvature, and its stability."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._game.flow import EulerFlow, Field, Flow
from .._game.integrators import ADAPTIVE, OdeFlow
from .._game.modes import largest_curvature
from .._objective.objective import Objective

DEFAULT_STEPS = 32
_MOST_DEFAULT_STEPS = 100_000


@dataclass(frozen=True)
class Grid:
    horizon: float
    steps: int
    stages: int  # Rows of a control

    def flow(self, field: Field, integrator: str, tol: float) -> Flow:
        step, substeps = self.horizon / self.steps, self.steps // self.stages
        if integrator == "euler":
            return EulerFlow(field, step, substeps)
        return OdeFlow(field, step, substeps, integrator, tol / 100)


def choose_grid(
    train: Objective,
    horizon: float | None,
    steps: int | None,
    control_steps: int | None,
    integrator: str,
    check_fit: Callable[[Grid], None],
    least_curvature: float = 0.0,
) -> Grid:
    """Fill in what the user left open, so that the step is 1/L for the largest curvature L met."""

    def grid_for(curvature: float) -> Grid:
        count = steps or DEFAULT_STEPS
        if horizon is not None and steps is None and integrator not in ADAPTIVE:
            if not horizon * curvature <= _MOST_DEFAULT_STEPS:
                raise ValueError(
                    f"horizon={horizon} is too long for the measured curvature {curvature:.3g}: a "
                    f"stable flow needs about {horizon * curvature:.3g} steps. Shorten the "
                    "horizon, rescale the parameters, or pass steps."
                )
            count = max(count, math.ceil(horizon * curvature))
        stages = control_steps or count
        count = math.ceil(count / stages) * stages
        grid = Grid(horizon or (count / curvature if curvature else 1.0), count, stages)
        check_fit(grid)
        return grid

    if horizon is not None and (steps is not None or integrator in ADAPTIVE):
        return grid_for(0.0)
    start = train.start
    curvature = max(largest_curvature(train, start), least_curvature)
    for _ in range(12):
        grid = grid_for(curvature)
        met = _curvature_on_the_way(train, grid)
        if met * grid.horizon / grid.steps <= 1.5:
            break
        assumed = grid.steps / grid.horizon
        curvature = min(met, 4 * assumed)
    return grid


def is_unstable(train: Objective, end: Tensor) -> bool:
    """A gradient flow never raises its loss, so a free one that did was integrated badly."""
    before, after = (float(train.value(theta)) for theta in (train.start, end))
    rounding = train.weights.precision**0.5 * (abs(before) + train.weights.precision)
    return not after <= before + rounding


def _curvature_on_the_way(train: Objective, grid: Grid) -> float:
    """The largest curvature that the uncontrolled flow meets; infinite if the flow breaks down."""
    h, theta = grid.horizon / grid.steps, train.start
    gradient, largest = train.gradient(theta), 0.0
    noise = train.weights.precision**0.5 * gradient.norm()
    for _ in range(grid.steps):
        theta, previous = theta - h * gradient, gradient
        gradient = train.gradient(theta)
        if not gradient.isfinite().all():
            return math.inf
        if previous.norm() > noise:  # Across the step, where a narrow valley shows too.
            largest = max(largest, float((gradient - previous).norm() / (h * previous.norm())))
    return math.inf if is_unstable(train, theta) else max(largest, largest_curvature(train, theta))
