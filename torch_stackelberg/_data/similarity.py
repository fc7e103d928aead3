"""Compares examples by their contents: equal inputs, nearly equal ones, and whole samples."""

import time
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .batches import Batch, is_dense, is_texts, leaves, row_keys
from .datasets import Data, Examples
from .randomness import CPU

_FEATURES = 256
# Near-copies lie this much closer to each other than to any other example, and than a typical pair.
_CLOSER = 1 / 3
# Independent examples also fall close together by chance, and new ones will do the same. So unless
# most examples have near-copies, only those count that lie within this share of a typical distance.
_VERY_CLOSE = 0.08
_MOST_COPIES = 64  # Of one example
# Reading a Dataset can be slow. So a large one is sampled, and a huge one is not searched.
_MOST_READ, _MOST_SECONDS = 2**22, 2.0
_PERMUTATIONS, _SIGNIFICANCE = 200, 0.02


def input_features(data: Data, places: Sequence[int]) -> Tensor | None:
    """One row of numbers per example, or None if the inputs are not tensors or texts."""
    rows = [_features(column) for _, column in _inputs(data, places)]
    return torch.cat(rows) if rows and sum(map(len, rows)) == len(places) else None


def column_features(data: Data, places: Sequence[int]) -> list[Tensor]:
    """A table for each column of the batches, or none at all if the batches differ in those."""
    rows = [list(map(_features, _columns(batch))) for batch in _unpadded(data, places)]
    is_regular = len(set(map(len, rows))) == 1
    return list(map(torch.cat, zip(*rows, strict=True))) if is_regular else []


def have_equal_means(first: Tensor, second: Tensor) -> bool:
    """A permutation test: whether random divisions of the rows give means as far apart as these."""
    rows = torch.cat([first, second])
    signs = rows.new_tensor([1 / len(first)] * len(first) + [-1 / len(second)] * len(second))
    generator = torch.Generator(CPU).manual_seed(0)
    orders = torch.rand(_PERMUTATIONS, len(rows), generator=generator, device=CPU).argsort(1)
    rows = rows - rows[0]  # A constant column then gives zeros, and not rounding errors.
    is_as_far = (signs[orders] @ rows).norm(dim=1) >= (signs @ rows).norm()
    return float(is_as_far.float().mean()) > _SIGNIFICANCE


def nearest_copies(features: Tensor) -> list[int]:
    """For each row, the first row of its cluster of near-copies, which may be itself."""
    count = len(features)
    most = min(_MOST_COPIES, count // 4)
    if most < 1:
        return list(range(count))
    features, firsts = features - features.mean(0), []
    typical = (2 * features.square().sum(1).median()).sqrt()
    for rows in features.split(512):
        distances, neighbours = torch.cdist(rows, features).topk(most + 2, largest=False)
        distances = distances.clamp(min=float(typical) / 100)  # Less than this is rounding.
        is_edge = distances[:, :-1] < _CLOSER * distances[:, 1:].clamp(max=typical)
        is_inside = is_edge.flip(1).cumsum(1).flip(1) > 0
        is_inside[:, 0] = True
        firsts += torch.where(is_inside, neighbours[:, :-1], count).amin(1).tolist()
    if 2 * len(set(firsts)) <= count:
        return firsts
    is_close = (features - features[firsts]).norm(dim=1) < _VERY_CLOSE * typical
    return [
        first if close else k for k, (first, close) in enumerate(zip(firsts, is_close, strict=True))
    ]


def count_shared_inputs(data: Data, places: Sequence[int], other: Data) -> tuple[int, bool]:
    """How many inputs of these units are also in `other`, and whether that count is exact."""
    mine = [key for batch, column in _inputs(data, places) for key in row_keys([column])]
    wanted, found, seen = set(mine), set(), 0
    deadline = time.monotonic() + _MOST_SECONDS
    sample = other.sample(min(other.units, 2**18) if other.units <= _MOST_READ else 0, 0)
    for batch, column in _inputs(other, sample if mine else []):
        found |= wanted.intersection(row_keys([column]))
        seen += batch.size
        if time.monotonic() > deadline:
            break
    count, share = sum(key in found for key in mine), min(seen / max(other.examples(), 1), 1.0)
    return min(round(count / (share or 1.0)), len(mine)), share == 1


def _inputs(data: Data, places: Sequence[int]) -> Iterator[tuple[Batch, Any]]:
    pairs = ((batch, _input_of(batch)) for batch in _unpadded(data, places))
    return ((batch, column) for batch, column in pairs if column is not None)


def _unpadded(data: Data, places: Sequence[int]) -> Iterator[Batch]:
    """These units in batches. Collated examples are read singly, so that none is padded."""
    size = 512 if isinstance(data, Examples) and data.is_tensors else 1
    for first in range(0, len(places), size):
        try:
            batches = data.read(places[first : first + size], 0)
        except Exception:  # The user's collate function may accept only the user's batches.
            return
        yield from batches


def _columns(batch: Batch) -> list[Any]:
    """The texts and tensors with a row for each example, on the CPU."""
    columns = [x for x in leaves(batch.content) if is_texts(x) or (is_dense(x) and x.ndim)]
    return [x if is_texts(x) else x.cpu() for x in columns if len(x) == batch.size > 0]


def _input_of(batch: Batch) -> Any:
    """The largest column that is not a mask. Labels are left out, since they may be corrected."""

    def width(column: Any) -> float:
        if is_texts(column):
            return 2
        is_binary = not column.is_floating_point() and bool(((column == 0) | (column == 1)).all())
        return column[0].numel() - 0.5 * is_binary

    return max(_columns(batch), key=width, default=None)


def _features(column: Any) -> Tensor:
    """Numbers are summed into a fixed width. Words and tokens are counted, in any order."""
    if is_texts(column):
        words = ([zlib.crc32(word.encode()) for word in text.lower().split()] for text in column)
        rows = [torch.tensor([row], dtype=torch.long, device=CPU) for row in words]
        return torch.cat([_features(row) for row in rows])
    values = column.detach().reshape(len(column), column[0].numel())
    features = torch.zeros(len(values), _FEATURES, dtype=torch.float32, device=CPU)
    if not (values.is_floating_point() or values.dtype in (torch.uint8, torch.bool)):
        ones = features.new_ones(values.shape)
        return features.scatter_add_(1, values.long() % _FEATURES, ones).sqrt_()
    slots = torch.arange(values.shape[1], device=CPU) % _FEATURES
    return features.index_add_(1, slots, values.float().nan_to_num(0.0, 0.0, 0.0))
