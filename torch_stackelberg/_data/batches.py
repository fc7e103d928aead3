"""One batch of any structure: its size, its device, and subsets of its rows."""

import copy
import functools
import sys
import zlib
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from .randomness import CPU

_HASHED_WORDS = 2**14  # At a time


@dataclass(frozen=True)
class Batch:
    """What the loss receives, the number of examples in it, and the seed of its dropout masks."""

    content: Any
    size: int
    seed: int
    divisor: float | None = None  # What the loss divides by, where that has been measured

    @property
    def weight(self) -> float:
        """Its weight in a mean over batches."""
        return self.size if self.divisor is None else self.divisor

    @classmethod
    def of(cls, content: Any, seed: int) -> "Batch":
        """Count the examples along the first axis of the first tensor."""
        arrays = [leaf for leaf in leaves(content) if getattr(leaf, "ndim", 0)]
        arrays += filter(is_texts, leaves(content))
        sizes = [array.size(0) if isinstance(array, Tensor) else len(array) for array in arrays]
        return cls(content, sizes[0] if sizes else 1, seed)

    def on(self, device: torch.device | None, dtype: torch.dtype | None = None) -> Any:
        """The content in new containers, which the loss is free to alter. None changes nothing."""

        def moved(leaf: Any) -> Any:
            if isinstance(leaf, list):
                return leaf.copy()
            if dtype and isinstance(leaf, Tensor) and leaf.is_floating_point():
                leaf = leaf.to(dtype)
            return leaf.to(device) if device and hasattr(leaf, "to") else leaf

        return map_leaves(moved, self.content)

    def first_rows(self, count: int) -> "Batch":
        """At most so many of its examples, or all if it is not made of rows."""
        if count >= self.size or not self.has_rows:
            return self
        return Batch(rows_of(self.content, range(count)), count, self.seed)

    @property
    def has_rows(self) -> bool:
        """Whether it is made of nothing but tensors and texts, with one row per example."""
        return bool(leaves(self.content)) and all(
            len(leaf) == self.size
            if is_texts(leaf)
            else is_dense(leaf) and leaf.shape[:1] == (self.size,)
            for leaf in leaves(self.content)
        )

    @property
    def layout(self) -> tuple[Any, ...]:
        """Batches with rows can be joined if they agree in this."""
        return tuple((x.shape[1:], x.dtype, x.device) for x in leaves(self.content) if is_dense(x))

    @property
    def nbytes(self) -> int:
        tensors = (leaf for leaf in leaves(self.content) if isinstance(leaf, Tensor))
        return sum(tensor.numel() * tensor.itemsize for tensor in tensors)

    def key(self) -> int:
        """A number that equal batches share, on any rank."""
        keys = []
        for leaf in leaves(self.content):
            if is_dense(leaf):
                keys.append(row_keys([leaf[None]])[0])
            elif isinstance(leaf, (str, int, float)) or is_texts(leaf):
                keys.append(zlib.crc32(repr(leaf).encode()))
            elif (numpy := sys.modules.get("numpy")) and isinstance(leaf, numpy.ndarray):
                keys.append(zlib.crc32(leaf.tobytes()))
            elif leaf is not None:  # It cannot be compared, and may be all that differs.
                return 0
        return hash(tuple(keys))


def rows_of(content: Any, rows: Sequence[int]) -> Any:
    index = torch.tensor(rows, device=CPU, dtype=torch.long)
    return map_leaves(lambda x: type(x)(x[k] for k in rows) if is_texts(x) else x[index], content)


def joined(contents: Sequence[Any]) -> Any:
    columns = zip(*map(leaves, contents), strict=True)

    def join(first: Any) -> Any:
        return sum(next(columns), first[:0]) if is_texts(first) else torch.cat(next(columns))

    return map_leaves(join, contents[0])


def row_keys(columns: Sequence[Any]) -> list[int]:
    """One number per row, which equal rows share."""
    keys = torch.ones(len(columns[0]), dtype=torch.long, device=CPU)
    for texts in filter(is_texts, columns):
        keys = 31 * keys + keys.new_tensor([zlib.crc32(repr(text).encode()) for text in texts])
    for tensor in filter(torch.numel, filter(is_dense, columns)):
        rows = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        octets = rows.flatten().view(torch.uint8).view(len(keys), -1)
        words = octets.view(torch.int32) if octets.shape[1] % 4 == 0 else octets
        for part in words.split(_HASHED_WORDS, 1):
            keys = 31 * keys + (part * _hash_weights()[: part.shape[1]]).sum(1)
    return keys.tolist()


@functools.cache
def _hash_weights() -> Tensor:
    generator = torch.Generator(CPU).manual_seed(0)
    return torch.randint(2**40, (_HASHED_WORDS,), generator=generator, device=CPU)


def is_dense(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) and leaf.layout == torch.strided and not leaf.is_nested


def is_texts(thing: Any) -> bool:
    """A column of strings, as the default collate function makes it."""
    return type(thing) in (list, tuple) and bool(thing) and all(type(x) is str for x in thing)


def leaves(content: Any) -> list[Any]:
    found: list[Any] = []
    map_leaves(found.append, content)
    return found


def map_leaves(function: Callable[[Any], Any], content: Any) -> Any:
    if isinstance(content, (Tensor, PackedSequence)) or is_texts(content):
        return function(content)
    if isinstance(content, (list, tuple)):
        items = [map_leaves(function, item) for item in content]
        return type(content)(*items) if hasattr(content, "_fields") else type(content)(items)
    if isinstance(content, Mapping):
        result = copy.copy(content) if isinstance(content, MutableMapping) else {}
        for key, value in content.items():
            result[key] = map_leaves(function, value)
        return result
    return function(content)
