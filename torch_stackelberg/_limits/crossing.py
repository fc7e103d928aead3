"""Searches for the point at which a path of the weights crosses a limit."""

import itertools
import math
from collections.abc import Callable

from torch import Tensor

from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.momentum import NormalisedMomentum

_MOST_TRIALS, _BISECTIONS = 8, 5


def descend_across(
    parameters: Parameters,
    start: list[Tensor],
    terms: Callable[[int], list[Term]],
    violation: Callable[[], float],
    at_start: float,
    most_steps: int,
) -> bool:
    """Descend from `start` until `violation` changes its sign, and end just within the limit.

    Only steps 1, 2, 4, ... and the last are tried. If none is across, it stays at the last and
    returns False.
    """
    descent = NormalisedMomentum(parameters)
    descent.start(start)
    descent.measure_length(map(terms, itertools.count()))
    for done in range(1, most_steps + 1):
        descent.step(terms(done))
        is_tried = done.bit_count() == 1 or done == most_steps
        if is_tried and ((at_end := violation()) <= 0) != (at_start <= 0):
            break
    else:
        return False
    move = descent.displacement()

    def go_to(share: float) -> None:
        """Shares count from the end that is within the limit."""
        parameters.assign(start, move, share if at_start <= 0 else 1 - share)

    ends = (at_start, at_end) if at_start <= 0 else (at_end, at_start)
    go_to(furthest_share(go_to, violation, *ends))
    return True


def furthest_share(
    go_to: Callable[[float], None], violation: Callable[[], float], within: float, beyond: float
) -> float:
    """Nearly the largest share of a path at which `violation` is not positive.

    The violation is `within` at share 0, and `beyond` at share 1. It is close to a parabola in
    between, so this takes about half of the trials of a bisection.
    """
    kept, broken, slopes = 0.0, 1.0, [(0.0, 0.0), (1.0, beyond - within)]
    for _ in range(_MOST_TRIALS):
        share = _on_parabola(slopes[-2:], kept, broken, -within)
        if share - kept < 0.1 * min(kept, 1 - kept):
            break
        go_to(share)
        slopes.append((share, ((found := violation()) - within) / share))
        kept, broken = (share, broken) if found <= 0 else (kept, share)
    return kept


def _on_parabola(slopes: list[tuple[float, float]], low: float, high: float, rise: float) -> float:
    """Just short of where a parabola through 0 has risen so far, from two of its chords."""
    (a, at_a), (b, at_b) = slopes
    if not math.isfinite(at_a + at_b):
        return (low + high) / 2
    short, enough = low, high
    for _ in range(_BISECTIONS):
        middle = (short + enough) / 2
        is_across = middle * (at_a + (at_b - at_a) * (middle - a) / (b - a)) > rise
        short, enough = (short, middle) if is_across else (middle, enough)
    return short if short > low else (low + enough) / 2
