"""Compares examples by their contents: equal inputs, nearly equal ones, and whole samples."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .batches import Batch, is_dense, is_texts, leaves, row_keys
from .datasets import Data
from .inputs import input_columns, read_unpadded
from .randomness import CPU
from .windows import Sketch, sketch

_FEATURES = 256
# Near-copies lie this much closer to each other than to any other example, and than a typical pair.
_CLOSER = 1 / 3
# Independent examples also fall close together by chance, and new ones will do the same. So unless
# most examples have near-copies, only those count that lie within this share of a typical distance.
_VERY_CLOSE = 0.08
_MOST_COPIES = 64  # Of one example
_PERMUTATIONS, _SIGNIFICANCE = 200, 0.02


def summarise_inputs(data: Data, places: Sequence[int]) -> tuple[Tensor | None, list[Sketch]]:
    """A row of features and a sketch for each example whose inputs are tensors or texts."""
    pairs = [(_features(x), sketch(x)) for x in _widest_inputs(data, places)]
    sketches = [runs for _, part in pairs for runs in part]
    return (torch.cat([x for x, _ in pairs]) if pairs else None), sketches


def column_features(data: Data, places: Sequence[int]) -> list[Tensor]:
    """A table for each column of the batches, or none at all if the batches differ in those."""
    rows = [
        [torch.cat([*map(_features, _as_tensors(x))]) for x in _columns(batch)]
        for _, batch in read_unpadded(data, places)
    ]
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


def input_keys(data: Data, places: Sequence[int]) -> Iterator[tuple[int, int, int]]:
    """For each example, a number that equal inputs share, its unit's place, and its row in that."""
    for part, batch in read_unpadded(data, places):
        for k, key in enumerate(row_keys(columns) if (columns := input_columns(batch)) else []):
            yield (key, part[0], k) if len(part) == 1 else (key, part[k], 0)


def input_moments(data: Data, places: Sequence[int]) -> list[list[float]]:
    """The mean and the variance of each example's input, if that is made of real numbers."""
    reals = (x for x in _widest_inputs(data, places) if x.is_floating_point() and x.numel())
    tables = (x.reshape(len(x), -1).double() for x in reals)
    pairs = (torch.stack([x.mean(1), x.var(1, correction=0)], 1) for x in tables)
    return [row for pair in pairs for row in pair[pair.isfinite().all(1)].tolist()]


def _widest_inputs(data: Data, places: Sequence[int]) -> Iterator[Tensor]:
    columns = (x for _, batch in read_unpadded(data, places) for x in input_columns(batch)[:1])
    return (tensor for x in columns for tensor in _as_tensors(x))


def _columns(batch: Batch) -> list[Any]:
    """The texts and tensors with a row for each example, on the CPU."""
    columns = [x for x in leaves(batch.content) if is_texts(x) or (is_dense(x) and x.ndim)]
    return [x if is_texts(x) else x.cpu() for x in columns if len(x) == batch.size > 0]


def _as_tensors(column: Any) -> list[Tensor]:
    """A tensor stays as it is. Each text becomes a row of numbers, with one for each word."""
    if not is_texts(column):
        return [column]
    words = ([zlib.crc32(word.encode()) for word in text.lower().split()] for text in column)
    return [torch.tensor([row], dtype=torch.long, device=CPU) for row in words]


def _features(column: Tensor) -> Tensor:
    """Numbers are summed into a fixed width. Words and tokens are counted, in any order."""
    values = column.detach().reshape(len(column), column[0].numel())
    features = torch.zeros(len(values), _FEATURES, dtype=torch.float32, device=CPU)
    if not (values.is_floating_point() or values.dtype in (torch.uint8, torch.bool)):
        ones = features.new_ones(values.shape)
        return features.scatter_add_(1, values.long() % _FEATURES, ones).sqrt_()
    slots = torch.arange(values.shape[1], device=CPU) % _FEATURES
    return features.index_add_(1, slots, values.float().nan_to_num(0.0, 0.0, 0.0))
