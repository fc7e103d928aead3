"""How far a plan reaches. By default it covers the next steps, and is then renewed."""

from collections.abc import Sequence
from typing import Protocol

from .._game.agent import FOLLOWER, LEADER
from .._objective.training import TrainingLoss
from .controls import ControlState, Plans
from .follower import Follower
from .leaders.leader import Leader
from .leaders.limits import LimitLeader
from .look_ahead import LookAhead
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
    """The follower and the leaders say what they want, and a look-ahead may then refine that.

    Its controls hold for the window that it simulated. Then the plain ones take over again.
    """

    def __init__(
        self,
        train: TrainingLoss,
        follower: Follower,
        leaders: Sequence[Leader],
        controls: ControlState,
        settings: Settings,
    ) -> None:
        self._follower, self._leaders = follower, leaders
        self._controls, self._settings = controls, settings
        (self._limits,) = (leader for leader in leaders if isinstance(leader, LimitLeader))
        asks = settings.asks_to_look_ahead
        self._look_ahead = LookAhead(train, self._limits, controls, settings) if asks else None

    def is_due(self, progress: Progress) -> bool:
        if self._is_interval_over(progress) or self._is_window_over(progress):
            return True
        return not _leader_has_rows(progress) and any(x.is_due(progress) for x in self._leaders)

    def plan(self, progress: Progress, is_short_of_memory: bool) -> Plans:
        leader, follower, stored = progress.leader, progress.follower, self._controls.stored
        is_new, had_rows = self._is_interval_over(progress), _leader_has_rows(progress)
        multiplier, plans = leader.multiplier, Plans()
        if is_new or self._is_window_over(progress):
            progress.window, plans[FOLLOWER] = 0, {}
            leader.is_open_loop = follower.is_open_loop = False
        for x in self._leaders:
            if x.is_due(progress) and (push := x.plan(progress)) is not None:
                assert LEADER not in plans, "Only one leader may push."
                plans[LEADER] = push
        look_ahead = self._look_ahead if is_new and not is_short_of_memory else None
        if LEADER not in plans and (had_rows or (look_ahead and leader.multiplier)):
            plans[LEADER] = self._limits.push(progress)
        if is_new:
            elapsed, follower.planned_at = progress.step - follower.planned_at, progress.step
            self._follower.plan(progress, elapsed, is_short_of_memory)
        if look_ahead is None:
            return plans
        # The leader's costates are proportional to λ, and so take its change at once.
        last, factor = {FOLLOWER: stored[FOLLOWER]}, leader.multiplier / (multiplier or 1.0)
        if had_rows and leader.steered:
            last[LEADER] = {p: u * factor for p, u in stored[LEADER].items()}
        if LEADER in progress.carried:
            progress.carried = progress.carried | {LEADER: progress.carried[LEADER] * factor}
        return plans | look_ahead.plan(progress, plans.get(LEADER, {}), last)

    def row(self, progress: Progress) -> int:
        """A checkpoint of an earlier format has no window. Its rows span the whole interval."""
        last, slices = progress.follower.planned_at, self._settings.slices
        steps = progress.window or self._settings.plan_interval(last)
        return min((progress.step - last) * slices // steps, slices - 1)

    def _is_interval_over(self, progress: Progress) -> bool:
        """The first plan waits for one step, which sets up the base's preconditioner."""
        if (last := progress.follower.planned_at) < 0:
            return progress.step > 0
        return progress.step - last >= self._settings.plan_interval(last)

    def _is_window_over(self, progress: Progress) -> bool:
        return 0 < progress.window <= progress.step - progress.follower.planned_at


def _leader_has_rows(progress: Progress) -> bool:
    """While they are in force, the limits are not checked: Φ is steered at the window's end."""
    return bool(progress.window) and progress.leader.is_open_loop
