"""The steps at which a limit is checked and its push is renewed."""

import math

from .tracked import LimitState

_CHECKS = 32  # So many in a run suffice to find λ. Each makes the host wait for the device.
_LONGEST_WAIT = 16  # The most steps between two checks of a limit that binds


def has_passed(interval: int, last: int, step: int) -> bool:
    """Work falls on steps 1, 1 + interval, ..., so that checks and pushes coincide."""
    return (step - 1) // interval > (last - 1) // interval


def is_time(wait: float, last: int, step: int) -> bool:
    """Forgetting is fastest at the start, so an interval grows with the step until it is `wait`."""
    return has_passed(2 ** int(math.log2(max(min(wait, step / 2), 2))), last, step)


def is_check_due(state: LimitState, step: int, run_length: float) -> bool:
    wait = min(max(run_length / _CHECKS, 4), _LONGEST_WAIT)
    return is_time(wait * (1 if state.integral else 2), state.checked_at, step)
