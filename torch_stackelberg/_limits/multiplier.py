"""Feedback on log λ, which finds a multiplier of any size without a learning rate of its own."""

import math

from .tracked import LimitState, TrackedLimit

_LOWEST, _FIRST = 1e-3, 0.1  # In λ's unit. Below the first, a limit counts as slack.
# A λ beyond the first helps only by slowing the learning, so only if the start met the limit.
HIGH, _HIGHEST = 10.0, 100.0
# The share of the run in which a limit comes into full force. A strong push early on costs the new
# task more than it protects the old one.
RAMP = 0.75
_LARGEST_ERROR = 3.0  # So one check can raise λ twentyfold, as a sudden rise at the start needs.
_INTEGRAL = 25.0  # The factors of e by which λ can change in a run


def update_multiplier(limit: TrackedLimit, state: LimitState, elapsed: float, force: float) -> None:
    """One update, after `elapsed` of the run. λ integrates the excess, and responds at once too."""
    excess = limit.feedback(state, force)
    highest = min(_HIGHEST ** math.sqrt(force), _HIGHEST if limit.is_met_at_start(state) else HIGH)
    error = math.copysign(min(math.log1p(abs(excess)), _LARGEST_ERROR), excess)
    if state.integral:
        integral = min(state.integral * math.exp(min(_INTEGRAL * elapsed, 0.5) * error), highest)
        state.integral = integral if integral >= _LOWEST else 0.0
    elif error > 0:
        state.integral = _FIRST * max(excess, 1.0) ** 0.5
    state.multiplier = state.unit * min(state.integral * math.exp(error), highest)
