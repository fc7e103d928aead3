"""A plan for both agents that spans the whole run and is iterated to convergence."""

import math

import torch
from torch import Tensor

from .._algorithms.driver import History, Outcome, Status, run
from .._algorithms.methods import Method
from .._game.agent import FOLLOWER, LEADER
from .._game.constraint import Constraint
from .._game.flow import EulerFlow, Field
from .._game.game import Game
from .._game.slices import Slices
from .._model.graph import plain_attention
from .._model.parameters import Parameters
from .._objective.objective import Objective, weighted_batches
from .._objective.pooled import Pooled
from .._objective.set_loss import SetLoss
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .._ranks.group import Ranks
from .._solve.options import Options
from .._warnings import warn
from .base import largest_rate, trainable
from .controls import ControlState, Plans
from .progress import Progress
from .settings import ExactPlan, Settings

_ALPHA = 0.01


class WholeHorizon:
    """The horizon of an `ExactPlan`."""

    def __init__(
        self,
        train: TrainingLoss,
        val: ValidationLoss | None,
        controls: ControlState,
        settings: Settings,
    ) -> None:
        base, plan = controls.base, settings.plan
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
        if (
            settings.total_steps is None
            or settings.max_rise is not None
            or settings.limits
            or not val
        ):
            raise ValueError(
                "An ExactPlan needs total_steps, and takes target but not max_rise or limits."
            )
        if settings.total_steps % settings.slices:
            raise ValueError(
                f"With an ExactPlan, slices={settings.slices} must divide "
                f"total_steps={settings.total_steps}. With slices=total_steps it always does."
            )
        self._train, self._val, self._base = train, val, base
        self._coordinates, self._settings = controls.coordinates, settings
        self.steps = settings.total_steps
        alpha = _ALPHA if settings.alpha is None else settings.alpha
        self.options = Options(
            target=settings.target, alpha=alpha, beta=settings.beta, **vars(plan)
        )
        self.options.check()

    def row(self, progress: Progress) -> int | None:
        """The slice that is in force, until the plan runs out."""
        is_over = progress.step >= self.steps
        return None if is_over else progress.step * self._settings.slices // self.steps

    def is_due(self, progress: Progress) -> bool:
        return progress.step == 0 and largest_rate(self._base) > 0

    def plan(self, progress: Progress, is_short_of_memory: bool) -> Plans:
        weights = Parameters(trainable(self._base))
        progress.follower.planned_at, progress.follower.is_open_loop = progress.step, True
        if not self.options.agents(self._coordinates, weights, 1.0):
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
            control = self._train.ranks.broadcast(slices.by_stage(own))
            pieces = zip(weights.parameters, control.split(weights.sizes, dim=1), strict=True)
            plans[role] = {p: u.reshape(len(u), *p.shape).to(p) for p, u in pieces if u.any()}
            efforts[role] = float(control.norm()) / math.sqrt(len(control))
        progress.leader.multiplier = outcome.history[-1]["multiplier"]
        for state in progress.limits.values():
            state.multiplier = progress.leader.multiplier
        progress.leader.effort, progress.follower.effort = efforts.values()
        return plans

    def _solve(self, weights: Parameters) -> tuple[Outcome, Slices]:
        settings, options, train = self._settings, self.options, self._train.whole()
        by_slices = settings.algorithm == "intermediate" and train.is_replicated
        ranks = train.ranks if by_slices else Ranks()
        slices = Slices(settings.slices, ranks.size if by_slices else 4, ranks)
        start, rate = weights.read(), largest_rate(self._base)
        with weights.replaced_by(weights.tensors), plain_attention():
            field: Field
            if by_slices:
                batches = weighted_batches(train.evaluator, train.source.whole())
                field = Objective(train.evaluator, weights, start, batches)
            else:
                field = _pooled(train, weights, start)
            flow = EulerFlow(field, rate, self.steps // settings.slices)
            agents = options.agents(self._coordinates, weights, rate * self.steps)
            validation = _pooled(self._val, weights, start)
            game = Game(flow, start, agents, validation, Constraint(0.0), slices)
            path = game.forward(game.idle())
            if not math.isfinite(path.energy + path.val_loss):
                raise ValueError(
                    "The flow breaks down before total_steps. Lower the learning rate."
                )
            game.constraint = options.constraint(path)
            method = Method(settings.algorithm, tol=options.tolerance(weights))
            return run(game, method, path, History(options.max_iterations)), slices


def _pooled(data: SetLoss, weights: Parameters, start: Tensor) -> Pooled:
    batches = weighted_batches(data.evaluator, data.own_batches())
    mine = sum(batch.weight for batch in batches)
    objective = Objective(data.evaluator, weights, start, batches)
    return Pooled(objective, mine / data.ranks.total(mine)[0], data.ranks)
