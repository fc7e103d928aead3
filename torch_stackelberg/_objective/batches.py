"""One batch of any structure: its size, its device, and subsets of its rows."""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from .randomness import shuffled


@dataclass(frozen=True)
class Batch:
    """What the loss receives, the number of examples in it, and the seed of its dropout masks."""

    content: Any
    size: int
    seed: int

    @classmethod
    def of(cls, content: Any, seed: int) -> "Batch":
        """Count the examples along the first axis of the first tensor."""
        sizes = [len(leaf) for leaf in leaves(content) if isinstance(leaf, Tensor) and leaf.ndim]
        return cls(content, sizes[0] if sizes else 1, seed)

    def on(self, device: torch.device) -> Any:
        """The content in new containers, which the loss is free to alter."""
        return _map(lambda leaf: leaf.to(device) if hasattr(leaf, "to") else leaf, self.content)

    @property
    def has_rows(self) -> bool:
        """Whether it is made of nothing but tensors with one row per example."""
        return all(
            isinstance(leaf, Tensor)
            and not leaf.is_nested
            and leaf.layout == torch.strided
            and leaf.shape[:1] == (self.size,)
            for leaf in leaves(self.content)
        )

    def rows(self, index: Tensor) -> "Batch":
        return Batch(_map(lambda leaf: leaf[index], self.content), len(index), self.seed)

    def at_most(self, size: int) -> "Batch":
        return self if self.size <= size else self.rows(shuffled(self.size, self.seed)[:size])

    def divided(self, parts: int) -> list["Batch"]:
        order = shuffled(self.size, self.seed)
        return [self.rows(rows) for rows in order.tensor_split(min(parts, self.size))]


def leaves(content: Any) -> list[Any]:
    found: list[Any] = []
    _map(found.append, content)
    return found


def _map(function: Callable[[Any], Any], content: Any) -> Any:
    if isinstance(content, (Tensor, PackedSequence)):
        return function(content)
    if isinstance(content, (list, tuple)):
        items = [_map(function, item) for item in content]
        return type(content)(*items) if hasattr(content, "_fields") else type(content)(items)
    if isinstance(content, Mapping):
        result = copy.copy(content) if isinstance(content, MutableMapping) else {}
        for key, value in content.items():
            result[key] = _map(function, value)
        return result
    return function(content)
