"""Searches for the point at which a path of the weights crosses a limit."""

import itertools
import math
from collections.abc import Callable

from torch import Tensor

from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.momentum import NormalisedMomentum

_BISECTIONS, _MOST_TRIALS = 5, 8


def descend_across(
    parameters: Parameters,
    start: list[Tensor],
    terms: Callable[[int], list[Term]],
    is_across: Callable[[], bool],
    most_steps: int,
    *,
    stop_short: bool = False,
) -> bool:
    """Descend from `start` until just across a boundary, or with `stop_short` until just before it.

    Only steps 1, 2, 4, ... and the last are tried. If none is across, it stays at the last.
    """
    descent = NormalisedMomentum(parameters)
    descent.start(start)
    descent.measure_length(map(terms, itertools.count()))
    for done in range(1, most_steps + 1):
        descent.step(terms(done))
        if (done.bit_count() == 1 or done == most_steps) and is_across():
            move = descent.displacement()

            def is_across_at(share: float, move: list[Tensor] = move) -> bool:
                parameters.assign(start, move, share)
                return is_across()

            short, enough = bisect(is_across_at)
            parameters.assign(start, move, short if stop_short else enough)
            return True
    return False


def bisect(is_across: Callable[[float], bool]) -> tuple[float, float]:
    """Two close shares around a boundary that lies between 0 and 1."""
    short, enough = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (short + enough) / 2
        short, enough = (short, middle) if is_across(middle) else (middle, enough)
    return short, enough


def furthest_share(rise_at: Callable[[float], float], whole: float, limit: float) -> float:
    """Nearly the largest share of a move that keeps a limit. The rise goes from 0 to `whole`.

    A rise is close to a parabola, so this takes about half of the trials of a bisection.
    """
    kept, broken, slopes = 0.0, 1.0, [(0.0, 0.0), (1.0, whole)]
    for _ in range(_MOST_TRIALS):
        share = _on_parabola(slopes[-2:], kept, broken, limit)
        if share - kept < 0.1 * min(kept, 1 - kept):
            break
        slopes.append((share, (rise := rise_at(share)) / share))
        kept, broken = (share, broken) if rise <= limit else (kept, share)
    return kept


def _on_parabola(slopes: list[tuple[float, float]], low: float, high: float, limit: float) -> float:
    """Just short of where a parabola through 0 meets the limit, from two of its chords."""
    (a, at_a), (b, at_b) = slopes
    if not math.isfinite(at_a + at_b):
        return (low + high) / 2

    def is_across(part: float) -> bool:
        share = low + part * (high - low)
        return share * (at_a + (at_b - at_a) * (share - a) / (b - a)) > limit

    short, enough = bisect(is_across)
    return low + (short or enough / 2) * (high - low)
