"""Lowers the learning rate to 0 at the end of a run, where that serves a leader.

Steps at the full rate leave noise in the weights, and undo the work of a limit. But a run that is
still improving loses more by slowing down than the noise costs it. So before a move, the rate
fades only once the loss on a fixed sample of the trusted set has stopped falling steadily.
"""

import math

from torch import Tensor
from torch.optim import Optimizer

from .._objective.validation import ValidationLoss
from .base import largest_rate
from .progress import Progress

_FADE = 0.2  # The longest fade, as a share of the run
_CHECKS = 4  # The checks in such a share. They begin that long before the fade could.
_SHORTEST_RUN = 40  # A shorter run would be checked in every step, and has hardly settled.


class Fade:
    """`trusted` is None unless the run ends with a move towards it."""

    def __init__(self, base: Optimizer, total_steps: int | None, trusted: ValidationLoss | None):
        self._base, self._total = base, total_steps or 0
        self._trusted = trusted if self._total >= _SHORTEST_RUN else None
        self._length = _FADE * self._total
        self._first_check = self._total - 2 * self._length

    def is_due(self, progress: Progress) -> bool:
        if self._trusted is None or self._has_settled(progress):
            return False
        since = progress.step - progress.ending.checked_at
        return self._first_check <= progress.step < self._total and since >= self._length / _CHECKS

    def check(self, progress: Progress) -> None:
        """Call it while the model is isolated."""
        assert self._trusted is not None
        ending, loss = progress.ending, self._trusted.mean(self._trusted.draw(0))
        previous = ending.checked_loss if ending.checked_at >= self._first_check else None
        ending.checked_at = progress.step
        if loss is not None and -math.inf < loss < (math.inf if previous is None else previous):
            ending.checked_loss = loss
        else:
            ending.settled_at = progress.step

    def take_over(self, progress: Progress) -> None:
        """Go on with the fade of a run from formats 1 to 3, which made no checks."""
        progress.ending.settled_at = min(progress.step, int(self._total - self._length))

    def factor(self, progress: Progress, is_limit_binding: bool) -> float:
        """The share of the base's rate that keeps it under a line from its peak to 0."""
        length, left = self._length, self._total - progress.step
        if not is_limit_binding:
            has_settled = self._trusted is not None and self._has_settled(progress)
            length = min(length, self._total - progress.ending.settled_at) if has_settled else 0
        if not 0 < left <= length:
            return 1.0
        # A schedule that has lowered the rate already needs only the rest of the fade.
        is_known = not any(isinstance(group["lr"], Tensor) for group in self._base.param_groups)
        rate = largest_rate(self._base) if is_known else 0.0
        headroom = max(progress.follower.peak_rate / rate, 1.0) if rate else 1.0
        return min(headroom * left / length, 1.0)

    def _has_settled(self, progress: Progress) -> bool:
        return progress.ending.settled_at >= self._first_check
