"""Moves with a target: just far enough to cross a boundary in the validation loss."""

from collections.abc import Callable

from torch import Tensor

from .._objective.batches import Batch
from .descent import Descent

_STEP = 0.25  # Of the measured length: a path of short steps stays near the trained weights.
_BISECTIONS = 5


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
