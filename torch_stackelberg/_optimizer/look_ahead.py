"""How far a look-ahead reaches, who plays in it, and whether its result is used."""

import math
from collections.abc import Sequence

import torch

from .._game.agent import FOLLOWER, LEADER, Agent
from .._memory import free_bytes
from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.training import TrainingLoss
from .base import largest_rate, parameter_indices, trainable
from .controls import ControlState, Plans, Rows
from .leaders.limits import LimitLeader
from .progress import Progress, warn_of_drop
from .settings import Settings
from .window import Window, WindowFlow, slices_of
from .window_game import WindowGame

_MOST_STEPS, _DEFAULT_STEPS = 32, 8  # Euler steps in a window, with `plan_every` and without it
_COPIES_PER_SLICE, _COPIES = 7, 2  # Of the trainable weights, at the peak, for each agent
_LENGTHENING = 1.25  # How fast the Euler steps may grow from one look-ahead to the next


class LookAhead:
    """Refines the plain push and the plain decay. Building one checks that it fits in memory."""

    def __init__(
        self, train: TrainingLoss, leader: LimitLeader, controls: ControlState, settings: Settings
    ) -> None:
        self._train, self._leader, self._controls = train, leader, controls
        self._settings, slices = settings, settings.slices
        weights = Parameters(trainable(controls.base))
        copy, copies = len(weights) * weights.dtype.itemsize, _COPIES_PER_SLICE * slices + _COPIES
        free = min(train.ranks.gather(free_bytes(weights.device)))
        if copies * copy > free:
            raise MemoryError(
                f"A look-ahead with slices={slices} needs about {copies * copy / 2**30:,.1f} GiB, "
                f"or {copies} copies of the trainable weights, but {free / 2**30:,.1f} GiB of "
                "memory is free. Use fewer slices, or leave out plan_every and "
                "algorithm='intermediate'."
            )
        # The way back keeps one more copy for each further step of a slice.
        most, spare = _MOST_STEPS if settings.plan_every else _DEFAULT_STEPS, free // copy - copies
        self._most_steps = min(max(most, slices), slices * (1 + spare))
        self._has_room_for_both = spare >= copies + self._most_steps // slices

    def plan(self, progress: Progress, push: Rows, last: Plans) -> Plans:
        """The agents' controls for a window that starts now. It is empty if none is stable.

        Args:
            push: The leader's plain push, which is empty unless a limit binds.
            last: The controls of a window that has just ended, to start from.
        """
        base, coordinates = self._controls.base, self._controls.coordinates
        weights = Parameters(trainable(base))
        by_parameter = dict(zip(parameter_indices(base), progress.follower.decays, strict=False))
        decays = [by_parameter.get(p, 0.0) for p in weights.parameters]
        pairs = zip(weights.parameters, decays, strict=True)
        decay = {p: -k * p for p, k in pairs if k and (self._has_room_for_both or not push)}
        first = {
            role: {p: last.get(role, {}).get(p, u) for p, u in rows.items()}
            for role, rows in ((FOLLOWER, decay), (LEADER, push))
            if rows
        }
        if not first or not largest_rate(base):
            return {}
        agents = {role: Agent(0.0, 1.0, coordinates.mask(role, weights)) for role in first}
        settings, ranks, state = self._settings, self._train.ranks, progress.follower
        with weights.replaced_by(weights.tensors):
            window = Window(base, weights, self._train)
            # A wrong prediction changes the leader's best control by about this share in each step.
            drift = progress.leader.curvature * window.error(progress.train_draws) if push else 0.0
            for _ in range(2):  # The first try measures the curvature, if it fails.
                steps, parts = self._grid(progress, drift)
                seeds = range(progress.train_draws, progress.train_draws + steps)
                flow = WindowFlow.of(window, seeds, parts, settings.slices)
                draws = self._draws(progress, steps) if push else []
                game = WindowGame(window, flow, agents, decays, draws, settings.algorithm, ranks)
                plans = game.iterate(first, progress)
                longest = 2 / max(*ranks.gather(window.curvature), 1e-3)
                if game.is_stable and flow.step <= 2 * longest:
                    state.step_share = min(longest, _LENGTHENING * state.step_share)
                    progress.train_draws, progress.window = seeds.stop, steps
                    return self._as_used(plans, progress)
                state.step_share = max(min(longest, flow.step / 2), flow.step / 8, 1 / _MOST_STEPS)
                progress.carried, window.curvature = {}, 0.0
                del plans
        progress.train_draws = seeds.stop
        if game.growth == math.inf:
            warn_of_drop(progress, "a loss or its curvature on the way ahead")
        return {}

    def _grid(self, progress: Progress, drift: float) -> tuple[int, int]:
        """The base's steps in the window, and the Euler steps that simulate each of them.

        Where stability needs several for each, the window shrinks and its cost stays the same.
        It also ends before the leader's control has gone wrong, which nothing corrects meanwhile.
        """
        settings, parts = self._settings, math.ceil(1 / progress.follower.step_share)
        steps = min(settings.plan_interval(progress.step), self._most_steps) // parts
        steps = max(int(1 / drift) if steps * drift > 1 else steps, 1)
        return steps, max(min(parts, self._most_steps), math.ceil(settings.slices / steps))

    def _draws(self, progress: Progress, steps: int) -> Sequence[Sequence[Term]]:
        """A push that is held repeats its batch's noise, so a longer window gets more batches."""
        first = progress.val_draws
        progress.val_draws += math.ceil(steps / 2 / self._train.ranks.size)
        return [self._leader.terms(progress, seed, 1) for seed in range(first, progress.val_draws)]

    def _as_used(self, plans: Plans, progress: Progress) -> Plans:
        """Join the slices that share a step, keep the leader's bound, and note the efforts."""
        slices, steps = self._settings.slices, progress.window
        for role, rows in plans.items():
            tensors, weights = list(rows.values()), Parameters(list(rows))
            for own in (slices_of(step, steps, slices) for step in range(steps) if steps < slices):
                for u in tensors:
                    u[own.start : own.stop] = u[own.start : own.stop].mean(0)
            if role == LEADER:
                bound = self._leader.push_bound(progress)
                if (size := weights.norm([u.mean(0) for u in tensors])) > bound:
                    torch._foreach_mul_(tensors, bound / size)
            state = progress.leader if role == LEADER else progress.follower
            state.effort, state.is_open_loop = weights.norm(tensors) / math.sqrt(slices), True
        return plans
