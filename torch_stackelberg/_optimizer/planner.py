"""The receding horizon: when each agent plans, and what becomes of the plan."""

import math
import warnings

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._game.agent import FOLLOWER, LEADER, Agent, Controls
from .._game.still import StillGame
from .._objective.sandbox import Sandbox
from .._objective.shared import Pooled
from . import feedback
from .base import frozen_metric, gradient_norm, largest_rate
from .controls import ControlState
from .last_push import LastPush
from .look_ahead import answer_at_once, has_room, iterate_once, length, window_game, window_steps
from .problem import Problem, Settings, checked_val_loss
from .progress import Progress

_SLOWING = 0.2  # The last share of the run, over which the flow slows to a stop
_LAST_PHASE = 0.1  # The last share of the run, in which a leader without a target acts
_LAST_PHASE_WEIGHT = 0.5  # Its λ at full trust
_LAST_PHASE_INTERVAL, _BINDING_INTERVAL, _SLACK_INTERVAL = 20, 1, 10  # Steps between its plans
_OVERSHOOT = 0.08  # How far under z a leader that has pushed may end, as a share of z
_MOST_GROWTH = 1.25  # A stable flow shrinks a costate; more growth than this means too long a step.
_FORCE_LIMIT = 2.0  # The bound on |u1|, as a multiple of the recent |∇J0|


class Planner:
    """Its methods change the `progress` that they are given, and never the weights or controls."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings

    def row(self, progress: Progress) -> int | None:
        """The slice that is now in force, if any."""
        age, slices = progress.step - progress.looked_ahead_at, self.settings.slices
        return min(age * slices // self.settings.plan_every, slices - 1)

    def pace(self, progress: Progress, roles: set[str]) -> float:
        """The share of the base's step to take. At full speed it would undo the leader's work."""
        total = self.settings.total_steps
        slack = self.settings.target is not None and not progress.multiplier
        if LEADER not in roles or slack or progress.step >= total:
            return 1.0
        return min((total - progress.step) / (_SLOWING * total), 1.0)

    def is_due(self, progress: Progress, roles: set[str], base: Optimizer) -> bool:
        interval = self._interval(progress, roles)
        return (
            self._looks_ahead(progress, base)
            or (interval is not None and progress.step - progress.checked_at >= interval)
            or (interval is None and bool(progress.steered))
            or progress.step == self.settings.total_steps - 1
        ) and bool(roles)

    def plan(
        self,
        box: Sandbox,
        progress: Progress,
        roles: set[str],
        base: Optimizer,
        state: ControlState,
    ) -> Controls:
        """New controls for the agents that have any."""
        problem, weights = self.problem, box.weights
        drawn = problem.val.draw(progress.val_draws, problem.batch_size)
        elapsed, progress.checked_at = progress.step - progress.checked_at, progress.step
        progress.val_draws += 1
        leads = self._interval(progress, roles) is not None

        # Running statistics follow the weights, so a push that counts on fixed ones runs away.
        is_normalised = box.normalises_batches
        training = is_normalised and all(batch.size > 1 for batch in drawn)
        batch = problem.val.over(box, drawn, training=training)
        answer = None
        if leads and progress.multiplier and not is_normalised:  # One pass serves for both.
            answer, loss = self._answer(box, batch)
        else:
            loss = float(problem.val.over(box, drawn).value(box.theta))
        fresh = problem.val_draw_size / min(problem.val.count, 2048) + elapsed / 100
        surprise = checked_val_loss(loss) - progress.val_loss
        progress.val_loss += min(max(fresh, 0.05), 1.0) * surprise

        # The controls for a flat training loss. The leader's is for λ = 1.
        plain: Controls = {}
        if leads and self._wants_to_push(box, progress, elapsed):
            plain[LEADER] = self._answer(box, batch)[0] if answer is None else answer
        controls = plain
        if self._looks_ahead(progress, base):
            if FOLLOWER in roles:
                plain = {FOLLOWER: self._plain_decay(box), **plain}
            controls = self._look_ahead(box, progress, base, batch, state, plain)
        if LEADER in controls:
            return {**controls, LEADER: self._force(progress, base, controls[LEADER])}
        progress.multiplier = 0.0
        return {**controls, LEADER: weights.zeros(1)} if progress.steered else controls

    def finish(self, box: Sandbox, progress: Progress, roles: set[str]) -> Tensor:
        """θ(T)."""
        problem, target, theta = self.problem, self.settings.target, box.theta
        whole = problem.val.whole(box)
        if LEADER in roles and target is None:
            push = LastPush(problem, self.settings, box, progress.val_draws)
            theta, progress.trust = push.as_far_as_supported(progress.trust)
        progress.val_loss = checked_val_loss(whole.value(theta))
        if LEADER in roles and target is not None:
            corrected, has_pushed = None, progress.multiplier_unit > 0
            if progress.val_loss > target:
                push = LastPush(problem, self.settings, box, progress.val_draws)
                corrected = push.down_to(target, whole)
            elif has_pushed and progress.val_loss < target - _OVERSHOOT * abs(target):
                push = LastPush(problem, self.settings, box, progress.val_draws)
                corrected = push.up_to(target - _OVERSHOOT / 4 * abs(target), whole)
            if corrected is not None:
                theta, progress.val_loss = corrected, float(whole.value(corrected))
        return theta

    def _interval(self, progress: Progress, roles: set[str]) -> int | None:
        """The steps between the leader's plans, or None while it has no part to play."""
        if LEADER not in roles:
            return None
        if self.settings.target is not None:
            early = progress.step < 2 * _SLACK_INTERVAL  # Forgetting is fastest at the start.
            return _BINDING_INTERVAL if progress.multiplier or early else _SLACK_INTERVAL
        left = self.settings.total_steps - progress.step
        if not 0 < left <= _LAST_PHASE * self.settings.total_steps:
            return None
        return 1 if progress.trust < 0 else _LAST_PHASE_INTERVAL

    def _looks_ahead(self, progress: Progress, base: Optimizer) -> bool:
        """The first look-ahead waits for one step, which sets up the base's preconditioner."""
        last = progress.looked_ahead_at
        due = progress.step > 0 if last < 0 else progress.step - last >= self.settings.plan_every
        return due and largest_rate(base) > 0

    def _wants_to_push(self, box: Sandbox, progress: Progress, elapsed: int) -> bool:
        problem, settings = self.problem, self.settings
        if settings.target is not None:
            progress.multiplier_level = feedback.next_level(progress, settings, elapsed)
            return progress.multiplier_level > 0
        if progress.trust < 0:
            progress.trust = LastPush(problem, settings, box, progress.val_draws).trust()
        return progress.trust > 0

    def _answer(self, box: Sandbox, batch: Pooled) -> tuple[Tensor, float]:
        leader = Agent(0.0, 1.0, self.problem.coordinates.mask(LEADER, box.weights))
        return answer_at_once(StillGame(box.theta, leader, batch), self.settings.algorithm)

    def _plain_decay(self, box: Sandbox) -> Tensor:
        decay = box.theta[None] * (-self.settings.alpha / self.settings.beta)
        mask = self.problem.coordinates.mask(FOLLOWER, box.weights)
        return decay if mask is None else decay.mul_(mask)

    def _look_ahead(
        self,
        box: Sandbox,
        progress: Progress,
        base: Optimizer,
        batch: Pooled,
        state: ControlState,
        plain: Controls,
    ) -> Controls:
        """The controls from one iteration along the flow; `plain` if that goes wrong."""
        problem, settings = self.problem, self.settings
        is_first, progress.looked_ahead_at = progress.looked_ahead_at < 0, progress.step
        if not plain:
            return plain
        if not has_room(problem, settings, box.weights, len(plain)):
            warnings.warn(
                "There is too little free memory to look ahead, so the agents plan as if the "
                "training loss were flat. Freeze weights or pass slices=1 to make room.",
                RuntimeWarning,
                stacklevel=2,
            )
            return plain
        stored = {
            role: u.expand(settings.slices, -1)
            if is_first and role == FOLLOWER
            else state.read(role, box.weights)
            for role, u in plain.items()
        }
        step, metric = progress.pace * largest_rate(base), frozen_metric(base, box.weights)
        game = window_game(
            problem, settings, box, batch, stored, step, metric, progress.train_draws
        )
        progress.train_draws += window_steps(settings)
        controls = iterate_once(game, settings.algorithm, stored)

        sizes = [[problem.agreed(length(c[role])) for c in (controls, plain)] for role in plain]
        if all(size <= _MOST_GROWTH * reference < math.inf for size, reference in sizes):
            progress.pace = min(1.25 * progress.pace, 1.0)
            return controls
        if not all(math.isfinite(size) for size, _ in sizes):
            warn_of_skip(progress, "a loss or its curvature on the way ahead")
        progress.pace = max(progress.pace / 4, 1e-6)
        return plain

    def _force(self, progress: Progress, base: Optimizer, unit: Tensor) -> Tensor:
        """The leader's control, from its control at λ = 1."""
        size, norm = (self.problem.agreed(x) for x in (length(unit), gradient_norm(base)))
        if math.isfinite(norm):
            progress.gradient_norm = max(norm, 0.99 * progress.gradient_norm)
        if not math.isfinite(size):
            warn_of_skip(progress, "the gradient of the validation loss")
        if not 0 < size < math.inf:
            return torch.zeros_like(unit)
        if self.settings.target is None:
            progress.multiplier = _LAST_PHASE_WEIGHT * progress.trust
        else:
            progress.multiplier_unit = progress.multiplier_unit or progress.gradient_norm / size
            progress.multiplier = feedback.multiplier(progress, self.settings)
        return unit * min(progress.multiplier, _FORCE_LIMIT * progress.gradient_norm / size)


def warn_of_skip(progress: Progress, cause: str) -> None:
    warnings.warn(
        f"The plan at step {progress.step} was dropped, because {cause} was not finite. Training "
        "goes on. If this repeats, look for NaN or infinity in the data.",
        RuntimeWarning,
        stacklevel=2,
    )
