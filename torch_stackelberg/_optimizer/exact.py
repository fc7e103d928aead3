"""A plan that spans the rest of the run and is iterated to convergence."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._algorithms.driver import Status, run
from .._algorithms.methods import Method
from .._game.agent import Controls
from .._game.constraint import Constraint
from .._game.flow import EulerFlow, Field
from .._game.game import Game
from .._game.slices import Slices
from .._objective.graph import plain_attention
from .._objective.objective import Objective
from .._objective.sandbox import Sandbox
from .._objective.shared import Passes, SharedData
from .._ranks import Ranks
from .._solve.options import Options
from .base import largest_rate
from .controls import ControlState
from .planner import Planner
from .problem import Problem, Settings, checked_val_loss
from .progress import Progress


@dataclass(frozen=True, kw_only=True)
class ExactPlan:
    """Makes `StackelbergOptimizer` play the game of `solve`, with none of its own shortcuts.

    The first step plans the whole run on the whole of both data sets, at the cost of a `solve`,
    and the others follow that plan. The base must be plain SGD, whose learning rate is h, and
    `slices` must divide `total_steps`. The fields are the arguments of `solve` with these names.
    """

    multiplier: float | None = None
    leader_cost: float | None = None
    bound: float | None = None
    tol: float | None = None
    max_iterations: int = 500


class ExactPlanner(Planner):
    def __init__(self, problem: Problem, settings: Settings, plan: ExactPlan, base: Optimizer):
        super().__init__(problem, settings)
        if not isinstance(plan, ExactPlan):
            raise TypeError(f"plan={plan!r} is not understood. Pass an ExactPlan, or None.")
        extras = ("momentum", "weight_decay", "maximize")
        if (
            type(base) is not torch.optim.SGD
            or any(group[key] for group in base.param_groups for key in extras)
            or not 0 < largest_rate(base) == min(float(g["lr"]) for g in base.param_groups)
        ):
            raise ValueError(
                "An ExactPlan follows the plain gradient flow. Use SGD with one positive learning "
                "rate, and without momentum or weight decay."
            )
        if settings.total_steps % settings.slices:
            raise ValueError(
                f"With an ExactPlan, slices={settings.slices} must divide "
                f"total_steps={settings.total_steps}. With slices=total_steps it always does."
            )
        self.options = Options(
            target=settings.target, alpha=settings.alpha, beta=settings.beta, **vars(plan)
        )
        self.options.check()

    def row(self, progress: Progress) -> int | None:
        total = self.settings.total_steps
        return progress.step * self.settings.slices // total if progress.step < total else None

    def pace(self, progress: Progress, roles: set[str]) -> float:
        return 1.0

    def is_due(self, progress: Progress, roles: set[str], base: Optimizer) -> bool:
        return bool(roles) and progress.step == 0 and largest_rate(base) > 0

    def plan(
        self,
        box: Sandbox,
        progress: Progress,
        roles: set[str],
        base: Optimizer,
        state: ControlState,
    ) -> Controls:
        problem, settings, options = self.problem, self.settings, self.options
        train = SharedData(problem.train, "train_data", problem.ranks)
        by_slices = settings.algorithm == "intermediate" and train.is_replicated
        field: Field = Objective(box, Passes(train.given)) if by_slices else train.whole(box)
        ranks = problem.ranks if by_slices else Ranks(None, box.weights.device)
        slices = Slices(settings.slices, ranks.size if by_slices else 4, ranks)
        flow = EulerFlow(
            lambda j: field, largest_rate(base), settings.total_steps // settings.slices
        )
        agents = options.agents(problem.coordinates, box.weights, flow.step * settings.total_steps)
        game = Game(flow, box.theta, agents, problem.val.whole(box), Constraint(0.0), slices)
        with plain_attention():
            path = game.forward(game.idle())
            if not math.isfinite(path.energy + path.val_loss):
                raise ValueError(
                    "The flow breaks down before total_steps. Lower the learning rate."
                )
            game.constraint = options.constraint(path)
            method = Method(settings.algorithm, tol=options.tolerance(box.weights))
            outcome = run(game, method, path, options.max_iterations)
        if outcome.status is not Status.CONVERGED:
            warnings.warn(
                f"The exact plan ended as {outcome.status}.", RuntimeWarning, stacklevel=2
            )
        progress.looked_ahead_at = progress.step
        if outcome.status is Status.DIVERGED:
            return {}
        progress.multiplier = outcome.history[-1]["multiplier"]
        return {role: slices.by_stage(u) for role, u in outcome.path.controls.items()}

    def finish(self, box: Sandbox, progress: Progress, roles: set[str]) -> Tensor:
        progress.val_loss = checked_val_loss(self.problem.val.whole(box).value(box.theta))
        return box.theta
