"""Feedback on log λ, which finds a multiplier of any size without a learning rate of its own."""

import math

from .tracked import LimitState

_LOWEST, _FIRST = 1e-3, 0.1  # In λ's unit. Below the first, a limit counts as slack.
_LARGEST_ERROR = 3.0  # So one check can raise λ twentyfold, as a sudden rise at the start needs.
_INTEGRAL = 25.0  # The factors of e by which λ can change in a run


def update_multiplier(state: LimitState, excess: float, elapsed: float, highest: float) -> None:
    """One update, after `elapsed` of the run with the limit broken by `excess`.

    The level integrates the excess, and λ also responds to it at once, which damps oscillation.
    """
    error = math.copysign(min(math.log1p(abs(excess)), _LARGEST_ERROR), excess)
    if state.level:
        level = min(state.level * math.exp(min(_INTEGRAL * elapsed, 0.5) * error), highest)
        state.level = level if level >= _LOWEST else 0.0
    elif error > 0:
        state.level = _FIRST * max(excess, 1.0) ** 0.5
    state.multiplier = state.unit * min(state.level * math.exp(error), highest)
