"""Feedback on log λ, which finds a multiplier of any size without a learning rate of its own."""

import math

from .tracked import LimitState

_LOWEST, _FIRST = 1e-3, 0.1  # In λ's unit. Below the first, a limit counts as slack.
HIGH, _HIGHEST = 10.0, 100.0  # In λ's unit. At the first, a limit far outweighs the training loss.
_RAMP = 0.75  # The share of the run in which the bound on λ grows from 1 to its full height
_LARGEST_ERROR = 3.0  # So one check can raise λ twentyfold, as a sudden rise at the start needs.
_INTEGRAL = 25.0  # The factors of e by which λ can change in a run


def highest_multiplier(time: float, is_met_at_start: bool) -> float:
    """The bound on λ at this share of the run, in its unit.

    A λ beyond 10 helps only by slowing the learning, so only if the start met the limit. The bound
    grows gradually, since a strong push early on costs the new task more than it protects.
    """
    return min(math.pow(_HIGHEST, min(time / _RAMP, 1.0)), _HIGHEST if is_met_at_start else HIGH)


def update_multiplier(state: LimitState, excess: float, elapsed: float, highest: float) -> None:
    """One update, after `elapsed` of the run with the limit broken by `excess`.

    λ integrates the excess, and also responds to it at once, which damps oscillation.
    """
    error = math.copysign(min(math.log1p(abs(excess)), _LARGEST_ERROR), excess)
    if state.integral:
        integral = min(state.integral * math.exp(min(_INTEGRAL * elapsed, 0.5) * error), highest)
        state.integral = integral if integral >= _LOWEST else 0.0
    elif error > 0:
        state.integral = _FIRST * max(excess, 1.0) ** 0.5
    state.multiplier = state.unit * min(state.integral * math.exp(error), highest)
