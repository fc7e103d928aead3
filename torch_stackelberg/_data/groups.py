"""The user's ids that say which examples belong together, such as the records of one patient."""

import itertools
from collections.abc import Hashable, Sized
from typing import Any

from .datasets import Data, Examples
from .randomness import preserved_generators
from .streams import Stream


def ids_of(given: Any, name: str, count: int, noun: str = "id") -> list[Hashable]:
    """The argument `name` as a list of `count` plain Python values."""
    is_list = isinstance(given, Sized) and not isinstance(given, (str, bytes, dict, set))
    if not is_list or getattr(given, "ndim", 1) != 1 or len(given) != count:
        got = len(given) if is_list and getattr(given, "ndim", 1) == 1 else type(given).__name__
        raise ValueError(
            f"{name} must hold one {noun} for each of the {count} examples; got {got}."
        )
    ids = given.tolist() if hasattr(given, "tolist") else list(given)
    ids = [x.item() if hasattr(x, "item") else x for x in ids]
    for position, x in enumerate(ids):
        is_missing = noun == "id" and (x is None or (x == x) is not True)
        if not isinstance(x, Hashable) or is_missing:
            raise ValueError(
                f"{name}[{position}] is {x!r}. Use a number or a string as each {noun}."
            )
    return ids


def assign_groups(data: Data, given: Any) -> None:
    """Set `data.groups` from `val_groups`, which follows the order of the data set."""
    if isinstance(data, Examples):
        if data.length is not None and isinstance(given, Sized) and len(given) == data.length:
            ids = ids_of(given, "val_groups", data.length)
            data.groups = [[ids[index]] for index in data.indices]
        else:
            data.groups = [[group] for group in ids_of(given, "val_groups", data.units)]
        return
    if isinstance(data, Stream) and not data.is_held_whole:
        raise ValueError(
            "val_groups cannot be matched to a stream that is too long to hold in memory. Pass "
            "val_data as a Dataset with a length."
        )
    with preserved_generators():
        sizes = [batch.size for batch in data.whole()]
    remaining = iter(ids_of(given, "val_groups", sum(sizes)))
    data.groups = [list(itertools.islice(remaining, size)) for size in sizes]
