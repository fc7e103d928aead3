"""Searches for the point at which a path of the weights crosses a limit."""

from collections.abc import Callable

MOST_TRIALS = 8
Violations = list[float]  # One for each limit. It is 0 or less if the limit holds.


def are_within(violations: Violations) -> bool:
    return all(violation <= 0 for violation in violations)


def furthest_share(
    measure_at: Callable[[float], Violations], within: Violations, beyond: Violations
) -> float:
    """Nearly the largest share of a path at which all limits hold, by the rule of false position.

    The violations are `within` at share 0, and `beyond` at share 1.
    """
    kept, broken = 0.0, 1.0
    for _ in range(MOST_TRIALS):
        pairs = zip(within, beyond, strict=True)
        chord = min((a / (a - b) for a, b in pairs if b > 0), default=0.5)  # Bisect at a NaN.
        step = (broken - kept) * min(max(chord, 0.1), 0.9)
        if step < min(kept / 10, (1 - kept) / 2):
            break
        if are_within(found := measure_at(kept + step)):
            kept, within = kept + step, found
        else:
            broken, beyond = kept + step, found
    return kept
