"""How far a plan reaches. By default it covers the next steps, and is then renewed."""

import math
from collections.abc import Sequence
from typing import Protocol

from .._game.agent import FOLLOWER, LEADER
from .._model.parameters import Parameters
from .._objective.training import TrainingLoss
from .base import trainable
from .controls import ControlState, Plans
from .follower import Follower
from .leaders.leader import Leader
from .look_ahead import LookAhead, check_look_ahead_memory
from .progress import Progress
from .settings import Settings


class Horizon(Protocol):
    def is_due(self, progress: Progress) -> bool:
        """Whether this step needs a new plan."""

    def plan(self, progress: Progress, is_short_of_memory: bool) -> Plans:
        """New controls for the agents that have any."""

    def row(self, progress: Progress) -> int | None:
        """The slice of the controls that is in force, or None if the plan has run out."""


class RecedingHorizon:
    """The follower and the leaders say what they want, and a look-ahead may then refine that."""

    def __init__(
        self,
        train: TrainingLoss,
        follower: Follower,
        leaders: Sequence[Leader],
        controls: ControlState,
        settings: Settings,
    ) -> None:
        self._train, self._follower, self._leaders = train, follower, leaders
        self._controls, self._settings = controls, settings
        if settings.asks_to_look_ahead:
            check_look_ahead_memory(
                Parameters(trainable(controls.base), train.ranks), settings.slices
            )

    def is_due(self, progress: Progress) -> bool:
        return self._is_window_over(progress) or any(x.is_due(progress) for x in self._leaders)

    def plan(self, progress: Progress, is_short_of_memory: bool) -> Plans:
        plans: Plans = {}
        for leader in self._leaders:
            if leader.is_due(progress) and (push := leader.plan(progress)) is not None:
                assert LEADER not in plans, "Only one leader may push."
                plans[LEADER] = push
        if not self._is_window_over(progress):
            return plans
        elapsed, progress.follower.planned_at = (
            progress.step - progress.follower.planned_at,
            progress.step,
        )
        self._follower.plan(progress, elapsed, is_short_of_memory)
        plans[FOLLOWER] = {}
        if is_short_of_memory or not self._settings.asks_to_look_ahead:
            return plans
        push = plans.get(LEADER, {})  # A push that is being held stays as it is.
        look_ahead = LookAhead(self._train, self._controls, self._settings, progress, push)
        plans |= look_ahead.plan(progress)
        if rows := list(plans[FOLLOWER].values()):
            effort = Parameters(list(plans[FOLLOWER])).norm(rows) / math.sqrt(len(rows[0]))
            progress.follower.is_open_loop, progress.follower.effort = True, effort
        return plans

    def row(self, progress: Progress) -> int:
        last, slices = progress.follower.planned_at, self._settings.slices
        return min(
            (progress.step - last) * slices // self._settings.plan_interval(last), slices - 1
        )

    def _is_window_over(self, progress: Progress) -> bool:
        """The first plan waits for one step, which sets up the base's preconditioner."""
        if (last := progress.follower.planned_at) < 0:
            return progress.step > 0
        return progress.step - last >= self._settings.plan_interval(last)
