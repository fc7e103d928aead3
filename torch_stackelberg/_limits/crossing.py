"""Searches for the point at which a path of the weights crosses a limit."""

import math
from collections.abc import Callable

MOST_TRIALS, _BISECTIONS = 8, 5
Violations = list[float]  # One for each limit. It is 0 or less if the limit holds.


def are_within(violations: Violations) -> bool:
    return all(violation <= 0 for violation in violations)


def furthest_share(
    go_to: Callable[[float], None],
    measure: Callable[[], Violations],
    within: Violations,
    beyond: Violations,
) -> float:
    """Nearly the largest share of a path at which all limits hold.

    The violations are `within` at share 0, and `beyond` at share 1. Each is close to a parabola in
    between, so this takes about half of the trials of a bisection.
    """
    kept, broken = 0.0, 1.0
    slopes = [[(0.0, 0.0), (1.0, last - first)] for first, last in zip(within, beyond, strict=True)]
    for _ in range(MOST_TRIALS):
        curves = zip(slopes, within, strict=True)
        share = min(_on_parabola(own[-2:], kept, broken, -first) for own, first in curves)
        if share - kept < 0.1 * min(kept, 1 - kept):
            break
        go_to(share)
        for own, first, now in zip(slopes, within, found := measure(), strict=True):
            own.append((share, (now - first) / share))
        kept, broken = (share, broken) if are_within(found) else (kept, share)
    return kept


def _on_parabola(slopes: list[tuple[float, float]], low: float, high: float, rise: float) -> float:
    """Just short of where a parabola through 0 reaches `rise`, from two of its chords."""
    (a, at_a), (b, at_b) = slopes
    if not math.isfinite(at_a + at_b):
        return (low + high) / 2
    short, enough = low, high
    for _ in range(_BISECTIONS):
        middle = (short + enough) / 2
        is_across = middle * (at_a + (at_b - at_a) * (middle - a) / (b - a)) > rise
        short, enough = (short, middle) if is_across else (middle, enough)
    return short if short > low else (low + enough) / 2
