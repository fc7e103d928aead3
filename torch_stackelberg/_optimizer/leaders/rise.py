"""The leader with `max_rise`: on new data, Φ may end only so far above where it started."""

import math
from collections.abc import Callable

from torch import Tensor

from ..._move.choice import mean_and_error
from ..._move.crossing import descend_across, furthest_share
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
# Of the starting loss. So much of a rise may be the noise of large steps, which fades with the
# learning rate. A pull cannot mend it, and adds noise of its own.
_JITTER = 0.1
_TRIFLE = 0.02  # Of what was learnt. A retreat that gives up less is not worth a search for a pull.
_MOST_PULLS = 32

Rise = Callable[[], tuple[float, float]]  # Measures the rise now, with its standard error


class RiseLeader(PushingLeader):
    """Pulls towards the starting model's outputs on three quarters of the set. The other quarter
    is only watched: its rise sets λ, and at the end it says how much is left to mend.
    """

    short_run = 40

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
        progress.multiplier_unit = 1.0  # The pull is a loss like the user's own.
        first = min(abs(progress.rise / (progress.first_val_loss or 1.0)), 1.0)
        if not (level := self.adapt(progress, self._excess(progress), elapsed, first)):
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
            self._mend(progress, stake, start, rise, found[0])
            found = rise()
        progress.rise, progress.rise_error = found
        progress.held_out_loss = float(masses @ before / masses.sum()) + progress.rise
        progress.val_loss = problem.val_loss()

    def _excess(self, progress: Progress) -> float:
        """How far the rise is above the aim, whatever the scale of the loss."""
        assert progress.rise is not None
        # An idle leader steps in early, since what has been forgotten is slow to come back.
        aim = self.limit * (_AIM if progress.multiplier_level else _AIM / 2)
        jitter = _JITTER * abs(progress.first_val_loss)
        aim += jitter * max(1 - progress.step / self.run.settings.horizon(progress.step), 0)
        return (progress.rise - aim) / (max(self.limit, jitter) or 1.0)

    def _mend(
        self, progress: Progress, stake: Stake, start: list[Tensor], rise: Rise, whole: float
    ) -> None:
        """Retreat towards the origin, or pull until the limit holds: whichever leaves J0 lower."""
        buffers, train = self.origin.present_buffers(), self.run.train

        def go_to(share: float) -> None:
            self.origin.approach(stake, start, buffers, share)

        def rise_at(share: float) -> float:
            go_to(share)
            return rise()[0]

        def training_loss_at(share: float) -> float:
            go_to(share)
            return train.loss(progress.train_draws)

        kept = furthest_share(rise_at, whole, self.limit)
        untrained, retreated, trained = map(training_loss_at, (0.0, kept, 1.0))
        if retreated - trained > _TRIFLE * (untrained - trained):
            pulled = descend_across(
                Descent(self.run.problem.val, stake, self._pull),
                start,
                lambda k: self._fitted_batches(progress.val_draws + k, self.run.problem.draw_size),
                lambda: rise()[0] <= self.limit,
                min(max(progress.step // 25, 2), _MOST_PULLS),
            )
            if pulled:
                stake.put(start, pulled[0], pulled[2])
                if train.loss(progress.train_draws) < retreated:
                    return
        go_to(kept)
        if kept < 0.5:
            warn(
                f"To keep max_rise={self.limit}, the weights went {1 - kept:.0%} of the way back "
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
