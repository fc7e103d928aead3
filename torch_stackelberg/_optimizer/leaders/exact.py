"""A plan for both agents that spans the whole run and is iterated to convergence."""

import dataclasses
import math
from dataclasses import dataclass

import torch

from ..._algorithms.driver import Outcome, Status, run
from ..._algorithms.methods import Method
from ..._game.agent import FOLLOWER, LEADER
from ..._game.constraint import Constraint
from ..._game.flow import EulerFlow, Field
from ..._game.game import Game
from ..._game.slices import Slices
from ..._objective.batches import Batch
from ..._objective.graph import plain_attention
from ..._objective.objective import Objective
from ..._objective.pooled import Pooled
from ..._objective.sandbox import Sandbox, sandbox
from ..._objective.shared_set import SharedSet
from ..._objective.weights import Weights
from ..._ranks import Ranks
from ..._solve.options import Options
from ..._warnings import warn
from ..agent import Leader, Plans, Run
from ..base import largest_rate, trainable
from ..progress import Progress

_ALPHA = 0.01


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


class ExactLeader(Leader):
    def __init__(self, run: Run, plan: ExactPlan) -> None:
        super().__init__(run)
        base, settings = run.base, run.settings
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
        if settings.total_steps is None or settings.max_rise is not None:
            raise ValueError("An ExactPlan needs total_steps, and takes target but not max_rise.")
        if settings.total_steps % settings.slices:
            raise ValueError(
                f"With an ExactPlan, slices={settings.slices} must divide "
                f"total_steps={settings.total_steps}. With slices=total_steps it always does."
            )
        self.steps = settings.total_steps
        alpha = _ALPHA if settings.alpha is None else settings.alpha
        self.options = Options(
            target=settings.target, alpha=alpha, beta=settings.beta, **vars(plan)
        )
        self.options.check()

    def row(self, progress: Progress) -> int | None:
        """The slice that is in force, until the plan runs out."""
        is_over = progress.step >= self.steps
        return None if is_over else progress.step * self.run.settings.slices // self.steps

    def is_due(self, progress: Progress) -> bool:
        return progress.step == 0 and largest_rate(self.run.base) > 0

    def plan_both(self, progress: Progress) -> Plans:
        problem, weights = self.run.problem, Weights(trainable(self.run.base))
        progress.looked_ahead_at, progress.is_open_loop = progress.step, True
        if not self.options.agents(problem.coordinates, weights, 1.0):
            return {}
        outcome, slices = self._solve(weights)
        if outcome.status is not Status.CONVERGED:
            warn(
                f"The exact plan ended as {outcome.status}.",
                RuntimeWarning,
            )
        if outcome.status is Status.DIVERGED:
            return {}
        plans, efforts = {}, {LEADER: 0.0, FOLLOWER: 0.0}
        for role, own in outcome.path.controls.items():
            control = problem.ranks.broadcast(slices.by_stage(own))
            pieces = zip(weights.parameters, control.split(weights.sizes, dim=1), strict=True)
            plans[role] = {p: u.reshape(len(u), *p.shape).to(p) for p, u in pieces if u.any()}
            efforts[role] = float(control.norm()) / math.sqrt(len(control))
        progress.multiplier = outcome.history[-1]["multiplier"]
        progress.leader_effort, progress.follower_effort = efforts.values()
        return plans

    def _solve(self, weights: Weights) -> tuple[Outcome, Slices]:
        problem, settings, options = self.run.problem, self.run.settings, self.options
        train = self.run.train.whole()
        by_slices = settings.algorithm == "intermediate" and train.is_replicated
        train_batches, val_batches = _weighed(train, by_slices), _weighed(problem.val, False)
        ranks = problem.ranks if by_slices else Ranks(None, weights.device)
        slices = Slices(settings.slices, ranks.size if by_slices else 4, ranks)
        with sandbox(problem.model, weights, problem.passes.batch_loss) as box, plain_attention():
            field: Field = (
                _pooled(box, train_batches, problem.ranks)
                if not by_slices
                else Objective(box, train_batches)
            )
            rate = largest_rate(self.run.base)
            flow = EulerFlow(field, rate, self.steps // settings.slices)
            agents = options.agents(problem.coordinates, weights, rate * self.steps)
            validation = _pooled(box, val_batches, problem.ranks)
            game = Game(flow, box.theta, agents, validation, Constraint(0.0), slices)
            path = game.forward(game.idle())
            if not math.isfinite(path.energy + path.val_loss):
                raise ValueError(
                    "The flow breaks down before total_steps. Lower the learning rate."
                )
            game.constraint = options.constraint(path)
            method = Method(settings.algorithm, tol=options.tolerance(weights))
            return run(game, method, path, options.max_iterations), slices


def _weighed(data: SharedSet, is_all: bool) -> list[Batch]:
    """This rank's batches, or all that it was given, with what their losses divide by."""
    batches = list(data.source.whole() if is_all else data.own_batches())
    masses = [float(data.passes.measure(batch)[0]) for batch in batches]
    pairs = zip(batches, masses, strict=True)
    return [dataclasses.replace(batch, mass=mass) for batch, mass in pairs if mass]


def _pooled(box: Sandbox, batches: list[Batch], ranks: Ranks) -> Pooled:
    mass = sum(batch.weight for batch in batches)
    return Pooled(Objective(box, batches), mass / ranks.total(mass)[0], ranks)
