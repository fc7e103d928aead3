"""Moves with a target: just far enough to cross a boundary in the validation loss."""

import math
from collections.abc import Callable

from torch import Tensor

from .._objective.batches import Batch
from .descent import Descent

_STEP = 0.25  # Of the measured length: a path of short steps stays near the trained weights.
_BISECTIONS, _MOST_TRIALS = 5, 8


def descend_across(
    descent: Descent,
    start: list[Tensor],
    draw: Callable[[int], list[Batch]],
    is_across: Callable[[], bool],
    most_steps: int,
) -> tuple[list[Tensor], float, float] | None:
    """A move, and its shares just short of the boundary and just across. None if it is too far.

    Only steps 1, 2, 4, ... are tried. The weights are left anywhere on the way.
    """
    descent.start(start)
    for done in range(1, most_steps + 1):
        descent.step(draw(done), _STEP)
        if done.bit_count() == 1 and is_across():
            move = descent.move()

            def is_across_at(share: float, move: list[Tensor] = move) -> bool:
                descent.stake.put(start, move, share)
                return is_across()

            if is_across_at(1.0):  # Rounding may have undone it.
                return move, *bisect(is_across_at)
            descent.go_on()
    return None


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
