"""The multiplier of a target, by feedback from the validation loss."""

import math

from .progress import Progress

_MARGIN = 0.03  # How far under z to aim, as a share of the room between z and the first loss
_FIRST, _LOWEST, _HIGHEST = 0.05, 1e-3, 10.0  # Levels, in units of the gradients' ratio
_PROPORTIONAL = 2.0
_INTEGRAL = 100.0  # Per whole run


def excess(progress: Progress, target: float) -> float:
    """How far Φ is above the aim, from −1 to 1, whatever the scale of the loss."""
    size = abs(target) or abs(progress.first_val_loss) or 1.0
    room = target - progress.first_val_loss
    scale = min(max(room, size / 10), size) if room > 0 else size / 2
    gap = (progress.val_loss - target) / scale + _MARGIN
    return math.copysign(min(math.log1p(abs(gap)), 1.0), gap)


def next_level(progress: Progress, target: float, share_of_run: float) -> float:
    """The method of multipliers on log λ: it rises while Φ is too high, and falls to 0 if slack."""
    error = excess(progress, target)
    if not progress.multiplier_level:
        return _FIRST if error > 0 else 0.0
    level = progress.multiplier_level * math.exp(min(_INTEGRAL * share_of_run, 0.5) * error)
    return min(level, _HIGHEST) if level >= _LOWEST else 0.0


def multiplier(progress: Progress, target: float) -> float:
    """λ̂: the level, with a quicker response to the present excess."""
    response = math.exp(_PROPORTIONAL * excess(progress, target))
    return progress.multiplier_unit * min(progress.multiplier_level * response, _HIGHEST)
