"""The leader with a target: Φ, on the given examples, must end at z or below."""

import functools
import math

from torch import Tensor

from ..._game.agent import LEADER
from ..._move.crossing import descend_across
from ..._move.descent import Descent
from ..._objective.loan import Mode
from ..._objective.shared_set import checked_val_loss
from ..._objective.stake import Stake
from ..agent import Leader
from ..controls import Rows
from ..progress import Progress
from .pushing import SHORT_INTERVAL, PushingLeader

_MARGIN = 0.02  # How far under z to aim, as a share of it: the estimate of Φ is that noisy.
_OVERSHOOT = 0.08  # How far under z a leader that has pushed may end, as a share of z
_APPROACH = 0.4  # The share of the run in which a loss that starts above z should come down to it
_FIRST_LEVEL = 0.05  # Of the training gradient's size
_STRONG = 0.5  # Of the training gradient's size, too
_MOST_STEPS_DOWN, _MOST_STEPS_UP = 128, 32


class TargetLeader(PushingLeader):
    short_run = 200

    @property
    def target(self) -> float:
        assert self.run.settings.target is not None
        return self.run.settings.target

    def interval(self, progress: Progress) -> int:
        """A push that is held adds its batch's noise again and again, so a strong one is not."""
        is_strong = progress.leader_effort > _STRONG * progress.gradient_norm
        return SHORT_INTERVAL if is_strong else super().interval(progress)

    def plan(self, progress: Progress) -> Rows:
        problem, passes = self.run.problem, self.run.problem.passes
        elapsed, progress.checked_at = progress.step - progress.checked_at, progress.step
        batches = problem.draw(progress.val_draws)
        progress.val_draws += 1
        # Running statistics follow the weights, so a push that counts on fixed ones runs away.
        is_normalised = passes.loan.normalises_batches
        has_statistics = is_normalised and all(batch.size > 1 for batch in batches)
        loss_of = functools.partial(passes.loss, mode=Mode.TRAIN if has_statistics else None)

        is_shared = progress.multiplier > 0 and not is_normalised  # One pass serves for both.
        found = self.gradient(progress, batches, loss_of) if is_shared else None
        loss = found[2] if found and math.isfinite(found[2]) else problem.val.mean(batches)
        self.run.note_val_loss(progress, loss, elapsed)
        if not (level := self.adapt(progress, self._excess(progress), elapsed, _FIRST_LEVEL)):
            return Leader.plan(self, progress)
        stake, gradient, _ = found or self.gradient(progress, batches, loss_of)
        return self.push(progress, stake, gradient, level)

    def stake(self) -> Stake:
        return self.run.stake(LEADER)

    def finish(self, progress: Progress, stake: Stake, start: list[Tensor]) -> None:
        """Push just far enough if Φ is above z, or give back an overshoot."""
        target, loss = self.target, checked_val_loss(self._loss())
        has_overshot = progress.multiplier_unit and loss < target - _OVERSHOOT * abs(target)
        if loss > target:
            loss = self._down(progress, stake, start)
        elif has_overshot and self.run.train.source.is_complete:
            loss = self._up(progress, stake, start)
        progress.val_loss = loss

    def _loss(self) -> float:
        self.run.problem.settle()
        return self.run.problem.val_loss(is_whole=True)

    def _down(self, progress: Progress, stake: Stake, start: list[Tensor]) -> float:
        problem = self.run.problem
        found = descend_across(
            Descent(problem.val, stake, problem.passes.loss),
            start,
            lambda k: problem.draw(progress.val_draws + k),
            lambda: self._loss() <= self.target,
            _MOST_STEPS_DOWN,
        )
        move, _, enough = found or ([], 0.0, 0.0)
        stake.put(start, move, enough)
        return self._loss()

    def _up(self, progress: Progress, stake: Stake, start: list[Tensor]) -> float:
        """Descend J0 until Φ has risen nearly to z, and keep that if J0 falls on other batches."""
        train, aim = self.run.train, self.target - _MARGIN * abs(self.target)
        unused = progress.train_draws + _MOST_STEPS_UP + 1
        before = train.loss(unused)
        found = descend_across(
            Descent(train.set, stake, self.run.problem.passes.loss),
            start,
            lambda k: train.draw(progress.train_draws + k),
            lambda: not self._loss() <= aim,
            _MOST_STEPS_UP,
        )
        move, short, _ = found or ([], 0.0, 0.0)
        stake.put(start, move, short)
        if not train.loss(unused) < before:
            stake.put(start)
        return self._loss()

    def _excess(self, progress: Progress) -> float:
        """How far Φ is above the aim, whatever the scale of the loss.

        A loss that starts above z gets time to fall by itself, so that a slack target stays idle.
        """
        aim, room = self.target, self.target - progress.first_val_loss
        size = abs(aim) or abs(room) or 1.0
        if room > 0:
            aim -= min(_MARGIN * size, room / 4)
        else:
            horizon = self.run.settings.horizon(0)
            aim -= _MARGIN * size + 1.2 * room * max(1 - progress.step / (_APPROACH * horizon), 0)
        scale = min(max(4 * room, size / 20), size / 2) if room > 0 else size / 2
        return (progress.val_loss - aim) / scale
