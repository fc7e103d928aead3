"""Tells the inputs in a batch from its labels, without running the model."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .batches import Batch, is_dense, is_texts, leaves
from .datasets import Data, Examples

_LABEL_NAME = re.compile(r"(^|_)(labels?|targets?|scores?|y)($|_)")


def read_unpadded(data: Data, places: Sequence[int]) -> Iterator[tuple[Sequence[int], Batch]]:
    """Yield a few of the places at a time, with their batch. Collated examples are read singly."""
    size = 128 if isinstance(data, Examples) and data.is_tensors else 1
    for first in range(0, len(places), size):
        try:
            (batch,) = data.read(part := places[first : first + size], 0)
        except Exception:  # The user's collate function may accept only the user's batches.
            return
        yield part, batch


def input_columns(batch: Batch) -> list[Any]:
    """The texts and tensors that hold the inputs, widest first and on the CPU.

    The list is empty if a part of the inputs cannot be compared. Beside wider columns, one with a
    single number per example is left out, since it may be an index or a weight.
    """
    content = batch.content
    if isinstance(content, Mapping):
        content = [value for name, value in content.items() if not _LABEL_NAME.search(str(name))]
    elif isinstance(content, (list, tuple)) and len(content) > 1 and not is_texts(content):
        first, last = (getattr(x, "ndim", 2) for x in (content[0], content[-1]))
        content = content if first == 1 < last else content[:-1]  # The labels may come first.
    columns = [x for x in leaves(content) if not isinstance(x, str | int | float | None)]
    if not batch.size or not all(is_texts(x) or is_dense(x) for x in columns):
        return []
    columns = [x if is_texts(x) else x.detach().cpu() for x in columns if is_texts(x) or x.ndim]
    if batch.size == 1:  # A tensor without a batch axis, such as flat token ids, is all its own.
        columns = [x if len(x) == 1 or is_texts(x) else x[None] for x in columns]
    is_one_id = [_width(x) <= 1 and not x.is_floating_point() for x in columns] == [True]
    if is_one_id or any(len(x) != batch.size for x in columns):
        return []
    return sorted([x for x in columns if _width(x) > 1] or columns, key=_width, reverse=True)


def _width(column: Any) -> float:
    """A text counts as two numbers, and a mask as a little less than a column of its size."""
    if is_texts(column):
        return 2
    is_mask = not column.is_floating_point() and bool(((column == 0) | (column == 1)).all())
    return column.shape[1:].numel() - 0.5 * is_mask
