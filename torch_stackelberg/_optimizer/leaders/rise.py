"""The leader with `max_rise`: on new data, Φ may end only so far above where it started."""

import math
from collections.abc import Callable

from torch import Tensor

from ..._move.choice import mean_and_error
from ..._move.crossing import bisect, descend_across
from ..._move.descent import Descent
from ..._move.folds import divide
from ..._objective.batches import Batch
from ..._objective.shared_set import checked_val_loss
from ..._objective.stake import Stake
from ..._objective.tap import Tap
from ..._warnings import warn
from ..agent import Leader, Run
from ..controls import Rows
from ..origin import Origin
from ..progress import Progress
from .distillation import distillation_loss
from .pushing import PushingLeader

_SAMPLED = 2**14  # The examples that stand for a larger set
_WATCHED = 512  # Of those, the most that are held out
_PARTS = 16  # Their spread gives the standard error.
_AIM = 0.9  # Of the limit. The rest is room for noise, which a retreat would have to take back.
_MOST_PULLS = 32


class RiseLeader(PushingLeader):
    """Pulls towards the starting model's outputs on three quarters of the set. The other quarter
    is only watched: its rise sets λ, and at the end it says how much is left to mend.
    """

    first_level, short_run = 1.0, 40

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        assert run.settings.max_rise is not None
        self.limit, self.origin = run.settings.max_rise, Origin(run)
        self._divide()
        self._warn_if_unresolved()

    def begin(self, progress: Progress) -> None:
        if progress.step == 0:
            self.origin.take_if_changed()
        self._divide()

    def plan(self, progress: Progress) -> Rows:
        problem = self.run.problem
        elapsed, progress.checked_at = progress.step - progress.checked_at, progress.step
        turn, progress.val_draws = progress.val_draws, progress.val_draws + 1
        # Between them, the passes of one plan cost about a fifth of the steps until the next.
        size = max(problem.draw_size * self.interval(progress) // 8, 1)
        self._watch(progress, turn, size)
        assert progress.rise is not None
        # An idle leader steps in early, since what has been forgotten is slow to come back.
        aim = self.limit * (_AIM if progress.multiplier_level else _AIM / 2)
        scale = max(self.limit, 1e-3 * abs(progress.first_val_loss)) or 1.0
        progress.multiplier_unit = 1.0  # The pull is a loss like the user's own.
        if not (level := self.adapt(progress, (progress.rise - aim) / scale, elapsed)):
            return Leader.plan(self, progress)
        stake, gradient, _ = self.gradient(progress, self._fitted_batches(turn, size), self._pull)
        return self.push(progress, stake, gradient, level)

    def stake(self) -> Stake:
        return self.run.stake(None)

    def finish(self, progress: Progress, stake: Stake, start: list[Tensor]) -> None:
        problem, val = self.run.problem, self.run.problem.val
        size = min(max(len(self._watched) * val.unit_size / _PARTS, 2), problem.pass_size)
        parts = list(val.read(self._watched, size))
        with self.origin.in_place():
            masses, before = val.pooled(val.rows(parts, problem.passes.measure)).unbind(1)

        def rise() -> tuple[float, float]:
            problem.settle()
            losses = val.pooled(val.rows(parts, problem.passes.measure))[:, 1]
            return mean_and_error(losses - before, masses)

        if not (found := rise())[0] <= self.limit:
            self._mend(progress, stake, start, lambda: rise()[0] <= self.limit)
            found = rise()
        progress.rise, progress.rise_error = found
        progress.held_out_loss = float(masses @ before / masses.sum()) + progress.rise
        progress.val_loss = problem.val_loss()

    def _mend(
        self, progress: Progress, stake: Stake, start: list[Tensor], holds: Callable[[], bool]
    ) -> None:
        """Pull until the limit holds, or retreat towards the origin: whichever leaves J0 lower."""
        buffers, train = self.origin.present_buffers(), self.run.train

        def holds_after(way_back: float) -> bool:
            self.origin.approach(stake, start, buffers, 1 - way_back)
            return holds()

        pulled = descend_across(
            Descent(self.run.problem.val, stake, self._pull),
            start,
            lambda k: self._fitted_batches(progress.val_draws + k, self.run.problem.draw_size),
            holds,
            min(max(progress.step // 25, 2), _MOST_PULLS),
        )
        if pulled:
            stake.put(start, pulled[0], pulled[2])
            loss = train.loss(progress.train_draws)
        reach = next((way for way in (1 / 16, 1 / 4) if holds_after(way)), 1.0)
        way_back = reach * bisect(lambda share: holds_after(reach * share))[1]
        self.origin.approach(stake, start, buffers, 1 - way_back)
        if pulled and loss < train.loss(progress.train_draws):
            self.origin.approach(stake, start, buffers, 1.0)
            stake.put(start, pulled[0], pulled[2])
        elif way_back > 0.5:
            warn(
                f"To keep max_rise={self.limit}, the weights went {way_back:.0%} of the way back "
                "to their start, so little was learnt. Raise the limit, or train for longer.",
            )

    def _fitted_batches(self, turn: int, size: int) -> list[Batch]:
        problem, val = self.run.problem, self.run.problem.val
        is_heavy = problem.mass_per_example > 16  # The starting outputs take room of their own.
        places = val.sample(size, turn, among=self._fitted)
        return list(val.read(places, problem.pass_size / (1 + is_heavy), turn))

    def _pull(self, batch: Batch) -> Tensor:
        return distillation_loss(self.run.problem.passes, self.origin, batch)

    def _watch(self, progress: Progress, turn: int, size: int) -> None:
        """Take one more part's rise into the running estimate."""
        problem, val = self.run.problem, self.run.problem.val
        count = max(self._most_watched // val.units(size), 1)
        batches = list(val.read(self._watched[turn % count :: count], problem.pass_size))
        if (key := (count, turn % count, self.origin.version)) not in self._before:
            with self.origin.in_place():
                self._before[key] = val.mean(batches)
        before, now = self._before[key], val.mean(batches)
        rise = progress.rise or 0.0
        if before is not None and now is not None:
            rise += (checked_val_loss(now) - before - rise) / min(count, 3)
        progress.rise, progress.rise_error = rise, None
        progress.val_loss = progress.first_val_loss + rise
        progress.held_out_loss = progress.val_loss

    def _divide(self) -> None:
        val = self.run.problem.val
        places = val.sample(_SAMPLED * val.share, 0)
        folds, self._examples = divide(val, places, {}, 4 * _WATCHED)
        if len(folds) < 2:
            raise ValueError(
                "max_rise holds a part of val_data out, but val_data is one example, or one batch "
                "whose loss changes if it is divided. Pass more examples, or several batches."
            )
        self._fitted, self._watched = folds[0].fitted, folds[0].held_out
        self._most_watched = max(val.ranks.gather(len(self._watched)))
        self._before: dict[tuple[int, int, int], float | None] = {}

    def _warn_if_unresolved(self) -> None:
        """A rise r has a variance of about 2 r per label for a cross-entropy, and of 4 r Φ for a
        squared error. Its standard error should be at most half of the limit.
        """
        problem, tap = self.run.problem, Tap()
        loss = problem.val.mean(problem.draw(0), tap=tap)
        has_classes = any(problem.ranks.gather(any(c.has_classes for c in tap.criteria)))
        variance = 2.0 if has_classes else 4 * abs(loss or 0.0)
        labels = math.sqrt(problem.mass_per_example)  # Those of one example are not independent.
        needed = 16 * variance / labels / self.limit if self.limit else math.inf
        if needed > problem.val.count:
            way_out = f"About {float(f'{needed:.2g}'):,.0f} would do" if self.limit else "Raise it"
            warn(
                f"With {problem.val.count} examples, val_data is too small to resolve "
                f"max_rise={self.limit}: the rise on new data may well exceed it. {way_out}.",
            )
