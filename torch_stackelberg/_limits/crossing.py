"""Searches for the point at which a path of the weights crosses a limit."""

import itertools
import math
from collections.abc import Callable

from torch import Tensor

from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.momentum import NormalisedMomentum

_MOST_TRIALS, _BISECTIONS = 8, 5
Violations = list[float]  # One for each limit. It is 0 or less if the limit holds.


def are_within(violations: Violations) -> bool:
    return all(violation <= 0 for violation in violations)


def descend_across(
    parameters: Parameters,
    start: list[Tensor],
    terms: Callable[[int], list[Term]],
    measure: Callable[[], Violations],
    at_start: Violations,
    most_steps: int,
) -> bool:
    """Descend across the boundary of the limits, and end just on the side where they hold.

    Only steps 1, 2, 4, ... and the last are tried. If none is across, it stays at the last and
    returns False.
    """
    descent = NormalisedMomentum(parameters)
    descent.start(start)
    descent.measure_length(map(terms, itertools.count()))
    for done in range(1, most_steps + 1):
        descent.step(terms(done))
        is_tried = done.bit_count() == 1 or done == most_steps
        if is_tried and are_within(at_end := measure()) != are_within(at_start):
            break
    else:
        return False
    move, starts_within = descent.displacement(), are_within(at_start)

    def go_to(share: float) -> None:
        """Share 0 is the end of the descent at which the limits hold, and share 1 is the other."""
        parameters.assign(start, move, share if starts_within else 1 - share)

    ends = (at_start, at_end) if starts_within else (at_end, at_start)
    go_to(furthest_share(go_to, measure, *ends))
    return True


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
    for _ in range(_MOST_TRIALS):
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
