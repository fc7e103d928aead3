"""Remembers within a process which weights have been moved towards which trusted set.

Cross-validation on that set would flatter them. An optimizer knows of its own moves, but not of
those that `steer` or a second optimizer has made on the same model.
"""

import weakref
from collections.abc import Sequence

from torch import Tensor, nn

from .._objective.validation import ValidationLoss
from .._ranks.shards import local, norms
from .._warnings import warn

SECOND_MOVE = (
    "The leader has moved weights that were fitted to the trusted set before, so no example was "
    "left to measure the result on. Use a test set."
)
# For each model, the set of its latest move, the parameters that moved, and their norms afterwards
_MOVES = weakref.WeakKeyDictionary[nn.Module, tuple[object, Sequence[Tensor], list[float]]]()


def remember_move(val: ValidationLoss, parameters: Sequence[Tensor]) -> None:
    _MOVES[val.model.module] = _key(val), parameters, _norms(val, parameters)


def is_fitted(val: ValidationLoss) -> bool:
    """Whether the weights are still as a move towards this set left them. It is a collective."""
    key, parameters, known = _MOVES.get(val.model.module, (None, [], []))
    return val.ranks.all(parameters and known == _norms(val, parameters) and key == _key(val))


def warn_of_second_move() -> None:
    warn(
        "These weights have been moved towards val_data before, so its examples cannot tell how "
        "far to move again, and the report has no held-out figures. Make one move, at the very "
        "end. If the model has several optimizers, wrap only one of them."
    )


def _key(val: ValidationLoss) -> tuple[int, int]:
    batch = val.small_batch(1)
    return val.count, 0 if batch is None else batch.key()


def _norms(val: ValidationLoss, parameters: Sequence[Tensor]) -> list[float]:
    parts = [local(p) for p in parameters]
    return norms(parts, parts, val.ranks).tolist()
