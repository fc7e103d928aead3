"""The multiplier of a target, by feedback from the validation loss."""

import math

from .problem import Settings
from .progress import Progress

_MARGIN = 0.02  # How far under z to aim, as a share of it
_APPROACH = 0.4  # The share of the run in which a loss that starts above z should come down to it
_FIRST, _LOWEST, _HIGHEST = 0.05, 1e-3, 10.0  # Levels, in units of the gradients' ratio
_PROPORTIONAL = 1.0
_INTEGRAL = 25.0  # Per whole run


def next_level(progress: Progress, settings: Settings, elapsed: int) -> float:
    """The method of multipliers on log λ: it rises while Φ is too high, and falls to 0 if slack."""
    error = _excess(progress, settings)
    if not progress.multiplier_level:
        return _FIRST if error > 0 else 0.0
    rate = min(_INTEGRAL * elapsed / settings.total_steps, 0.5)
    level = progress.multiplier_level * math.exp(rate * error)
    return _capped(progress, level) if level >= _LOWEST else 0.0


def multiplier(progress: Progress, settings: Settings) -> float:
    """λ̂: the level, with a quicker response to the present excess."""
    response = math.exp(_PROPORTIONAL * _excess(progress, settings))
    return progress.multiplier_unit * _capped(progress, progress.multiplier_level * response)


def _capped(progress: Progress, level: float) -> float:
    """λ is at most 10 times its unit, or 10 if that is more."""
    return min(level, _HIGHEST / min(progress.multiplier_unit or 1.0, 1.0))


def _excess(progress: Progress, settings: Settings) -> float:
    """How far Φ is above the aim, from −1 to 1, whatever the scale of the loss.

    A loss that starts above z gets time to fall by itself, so that a slack target stays idle.
    """
    assert settings.target is not None
    aim, room = settings.target, settings.target - progress.first_val_loss
    size = abs(aim) or abs(room) or 1.0
    if room > 0:
        aim -= min(_MARGIN * size, room / 4)
    else:
        time_left = max(1 - progress.step / (_APPROACH * settings.total_steps), 0.0)
        aim -= _MARGIN * size + 1.2 * room * time_left
    scale = min(max(4 * room, size / 20), size / 2) if room > 0 else size / 2
    gap = (progress.val_loss - aim) / scale
    return math.copysign(min(math.log1p(abs(gap)), 1.0), gap)
