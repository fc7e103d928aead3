"""Data that can only be read in order. A sample of it is read once, before the user's loop."""

import copy
import itertools
import random
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._warnings import warn
from .batches import Batch, map_leaves
from .datasets import HELD_BYTES, HELD_EXAMPLES, Batches
from .randomness import seed_everything

# A stream without a length that goes on beyond either of these is taken to be endless.
_MOST_BATCHES, _MOST_EXAMPLES = 2**14, 2**20
_HEAD = 16  # The batches of a training stream that are read


class Stream(Batches):
    """Its units are a uniform sample of the batches that were read."""

    def __init__(self, source: Iterable[Any], name: str, *, head_only: bool) -> None:
        self.source, self.name = source, name
        held: list[Any] = []
        chance, room, self._examples = random.Random(0), 0, 0
        self._count = 0
        for batch in self._pass():
            room = room or max(
                min(HELD_EXAMPLES // max(batch.size, 1), _batches_that_fit(batch)), 2
            )
            slot = self._count if self._count < room else chance.randrange(self._count + 1)
            if slot < room:  # A stream may fill the same tensors anew for each batch.
                held[slot : slot + 1] = [map_leaves(_copied, batch.content)]
            self._count, self._examples = self._count + 1, self._examples + batch.size
            is_long = self._count >= _MOST_BATCHES or self._examples >= _MOST_EXAMPLES
            if self._count >= min(_HEAD, room) if head_only else is_long and not _is_sized(source):
                self.is_complete = False
                break
        super().__init__(held)
        if not head_only and not self.is_complete:
            warn(
                f"{name} seems endless, so a sample of its first {self._examples:,} examples "
                "stands for it. If it does end, give it a __len__.",
            )

    def examples(self) -> int:
        if self.is_complete or not _is_sized(self.source):
            return self._examples
        return len(self.source) * self._examples // self._count  # type: ignore[arg-type]

    @property
    def is_held_whole(self) -> bool:
        return self.is_complete and self._count == self.units

    @property
    def has_known_length(self) -> bool:
        return self.is_complete or _is_sized(self.source)

    def whole(self, rank: int = 0, ranks: int = 1, most: int | None = None) -> Iterator[Batch]:
        if self.is_complete and self._count > self.units:
            return itertools.islice(self._pass(), rank, self._count, ranks)
        return super().whole(rank, ranks)

    def _pass(self) -> Iterator[Batch]:
        seed_everything(0)
        for position, content in enumerate(_independent_copy(self.source)):
            yield Batch.of(content, position)
            seed_everything(position + 1)


def _independent_copy(source: Any, depth: int = 3) -> Any:
    """A copy of `source` in which no DataLoader shares workers or a generator with the user's."""
    if isinstance(source, DataLoader):
        twin = copy.copy(source)
        alone = {"num_workers": 0, "persistent_workers": False, "prefetch_factor": None}
        own = {name: getattr(source, name) for name in ("sampler", "batch_sampler", "generator")}
        own = copy.deepcopy(own, {id(source.dataset): source.dataset})
        vars(twin).update({**alone, **own, "timeout": 0, "_iterator": None})
        return twin
    if not depth or isinstance(source, Tensor) or not isinstance(source, Iterable):
        return source
    parts = getattr(source, "__dict__", {}).items()
    twins = {k: new for k, old in parts if (new := _independent_copy(old, depth - 1)) is not old}
    if twins:
        source = copy.copy(source)
        vars(source).update(twins)
    return source


def _batches_that_fit(batch: Batch) -> int:
    return HELD_BYTES // max(batch.nbytes, 1)


def _copied(leaf: Any) -> Any:
    return leaf.clone() if isinstance(leaf, torch.Tensor) else leaf


def _is_sized(source: Any) -> bool:
    try:
        return isinstance(source, Sized) and len(source) >= 0
    except TypeError:  # A DataLoader over a stream without a length
        return False
