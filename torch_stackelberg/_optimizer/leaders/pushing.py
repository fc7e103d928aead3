"""What the leaders with a constraint share: λ by feedback, and a push of −λ times a gradient."""

import math

import torch
from torch import Tensor

from ..._game.agent import LEADER
from ..._objective.batches import Batch
from ..._objective.shared_set import LossOf
from ..._objective.stake import Stake
from ..agent import Leader
from ..base import gradient_norm
from ..controls import Rows
from ..look_ahead import look_ahead, warn_of_drop
from ..progress import Progress

_LOWEST, _HIGHEST = 1e-3, 10.0  # λ's levels: below the first it is off, above the second futile.
_INTEGRAL = 25.0  # The factors of e by which λ can change in a run
_FORCE_LIMIT = 2.0  # The bound on |u1|, as a multiple of the recent |∇J0|. More stalls training.
SHORT_INTERVAL, _INTERVAL = 2, 4  # The steps for which a push is held
_SLACK_INTERVAL = 10  # The steps between checks of a constraint that does not bind
_EARLY_STEPS = 20  # Forgetting is fastest at the start, so these are all watched closely.


class PushingLeader(Leader):
    short_run: int  # The most steps of a run that renews its push at the shorter interval

    def has_work(self, progress: Progress) -> bool:
        return progress.multiplier > 0

    def interval(self, progress: Progress) -> int:
        is_short = self.run.settings.horizon(progress.step) <= self.short_run
        return SHORT_INTERVAL if is_short else _INTERVAL

    def is_due(self, progress: Progress) -> bool:
        is_close = progress.multiplier_level or progress.step < _EARLY_STEPS
        wait = self.interval(progress) if is_close else _SLACK_INTERVAL
        return progress.step > 0 and progress.step - progress.checked_at >= wait

    def adapt(self, progress: Progress, excess: float, elapsed: int, first: float) -> float:
        """The method of multipliers on log λ. Returns λ̂, which responds at once too, as a level.

        `excess` is how far the constraint is broken, in a unit of the strategy's choice. An idle
        λ starts at the level `first`.
        """
        error = math.copysign(min(math.log1p(abs(excess)), 1.0), excess)
        highest = _HIGHEST / min(progress.multiplier_unit or 1.0, 1.0)
        if progress.multiplier_level:
            rate = min(_INTEGRAL * elapsed / self.run.settings.horizon(progress.step), 0.5)
            level = min(progress.multiplier_level * math.exp(rate * error), highest)
            progress.multiplier_level = level if level >= _LOWEST else 0.0
        elif error > 0:
            progress.multiplier_level = max(first, _LOWEST)
        return min(progress.multiplier_level * math.exp(error), highest)

    def push(self, progress: Progress, stake: Stake, gradient: list[Tensor], level: float) -> Rows:
        """u1 = −λ̂ ∇Φ, within its bound. It takes over the gradient's memory."""
        run, ranks = self.run, self.run.problem.ranks
        norms = stake.norms(gradient)
        mine = math.hypot(*norms), gradient_norm(run.base, ranks)
        size, norm = (x / ranks.size for x in ranks.total(*mine))
        if math.isfinite(norm):
            fading = 0.99 ** self.interval(progress)
            progress.gradient_norm = max(norm, fading * progress.gradient_norm)
        if not size > 0:
            return super().plan(progress)
        progress.multiplier_unit = progress.multiplier_unit or progress.gradient_norm / size
        progress.multiplier = level * progress.multiplier_unit
        factor = min(progress.multiplier, _FORCE_LIMIT * progress.gradient_norm / size)
        progress.leader_effort = factor * size
        torch._foreach_mul_(gradient, -factor)
        rows = [u[None] for u in gradient]
        if progress.looked_ahead_at == progress.step and run.looks_ahead:
            rows = look_ahead(run, progress, stake, gradient) or rows
        # A force of 0 would wake the base's weight decay on a parameter that nothing uses.
        return {
            p: u.to(p.dtype) for p, u, n in zip(stake.parameters, rows, norms, strict=True) if n
        }

    def gradient(
        self, progress: Progress, batches: list[Batch], loss_of: LossOf
    ) -> tuple[Stake, list[Tensor], float]:
        """The leader's stake, the gradient there, and the loss. One that is not finite is 0."""
        stake = self.run.stake(LEADER)
        gradient = stake.zeros()
        loss, norms = self.run.problem.val.add_gradient(batches, loss_of, stake, gradient, 0.0)
        if math.isfinite(loss) and not math.isfinite(sum(norms)):
            warn_of_drop(progress, "the gradient of the validation loss")
        return stake, gradient, loss
