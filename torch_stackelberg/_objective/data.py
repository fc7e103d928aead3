"""Batches of our own from the user's data, without touching the iterator of the user's loop.

What is read depends on an integer alone, so a counter is all that a checkpoint has to hold.
Reading seeds the global generators: do it inside `borrowed_generators`.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .batches import Batch
from .randomness import seed_everything, shuffled

_LARGEST_SHUFFLE = 2**16  # Larger sets are drawn with replacement, in constant memory.


class Data(ABC):
    """A data set that can be read whole, or sampled in batches of a chosen size."""

    divisible = True  # Cleared for a model that takes only batches of the size it was given.

    @abstractmethod
    def whole(self) -> Iterator[Batch]:
        """Every example once, in the user's batch size."""

    @abstractmethod
    def draw(self, index: int, size: int) -> Batch:
        """Batch number `index` of an endless series of passes, cut to `size` where possible."""

    @abstractmethod
    def sample(self, seed: int, size: int) -> Iterator[Batch]:
        """One pass in batches like those of `draw`, shuffled where possible."""

    @abstractmethod
    def count(self) -> int:
        """The number of examples."""

    @abstractmethod
    def shard(self, rank: int, ranks: int) -> "Data":
        """One of `ranks` disjoint parts that make up the whole."""

    def divide(self, batch: Batch, parts: int) -> list[Batch]:
        return batch.divided(parts) if parts > 1 and self.divisible and batch.has_rows else [batch]

    def _cut(self, batch: Batch, size: int) -> Batch:
        return batch.at_most(size) if self.divisible and batch.has_rows else batch


class Examples(Data):
    """Examples with random access: `fetch` makes a batch from a list of `indices`."""

    def __init__(self, fetch: Callable[[list[int]], Any], indices: Sequence[int], batch_size: int):
        self.fetch, self.indices, self.batch_size = fetch, indices, batch_size

    def whole(self) -> Iterator[Batch]:
        for start in range(0, self.count(), self.batch_size):
            yield self._read(range(start, min(start + self.batch_size, self.count())), start)

    def draw(self, index: int, size: int) -> Batch:
        return self._batch(*divmod(index, self._batches(size)), size)

    def sample(self, seed: int, size: int) -> Iterator[Batch]:
        return (self._batch(seed, place, size) for place in range(self._batches(size)))

    def count(self) -> int:
        return len(self.indices)

    def shard(self, rank: int, ranks: int) -> Data:
        indices = self.indices
        if self.count() <= _LARGEST_SHUFFLE:  # Labels that take turns would sort into the shards.
            indices = [indices[place] for place in shuffled(self.count(), 0).tolist()]
        return Examples(self.fetch, indices[rank::ranks], self.batch_size)

    def _batches(self, size: int) -> int:
        size = min(size, self.batch_size) if self.divisible else self.batch_size
        return math.ceil(self.count() / size)

    def _batch(self, epoch: int, place: int, size: int) -> Batch:
        batches = self._batches(size)
        seed = epoch * batches + place
        if self.count() <= _LARGEST_SHUFFLE:
            rows, longer = divmod(self.count(), batches)
            first, last = (k * rows + min(k, longer) for k in (place, place + 1))
            places = shuffled(self.count(), epoch)[first:last]
        else:
            generator = torch.Generator().manual_seed(seed)
            places = torch.randint(self.count(), (self.count() // batches,), generator=generator)
        return self._read(places.tolist(), seed)

    def _read(self, places: Sequence[int], seed: int) -> Batch:
        seed_everything(seed)
        return Batch(self.fetch([int(self.indices[place]) for place in places]), len(places), seed)


class Batches(Data):
    """Ready-made batches with random access. `fetch` turns an item into its batch."""

    def __init__(self, items: Sequence[Any], fetch: Callable[[Any], Any] | None = None) -> None:
        self.items, self.fetch = items, fetch

    def whole(self) -> Iterator[Batch]:
        return (self._read(place, place) for place in range(len(self.items)))

    def draw(self, index: int, size: int) -> Batch:
        epoch, place = divmod(index, len(self.items))
        return self._cut(self._read(int(shuffled(len(self.items), epoch)[place]), index), size)

    def sample(self, seed: int, size: int) -> Iterator[Batch]:
        for place in shuffled(len(self.items), seed).tolist():
            batch = self._read(place, seed + place)
            yield from self.divide(batch, math.ceil(batch.size / size))

    def count(self) -> int:
        if self.fetch:
            return sum(map(len, self.items))
        return sum(batch.size for batch in self.whole())

    def shard(self, rank: int, ranks: int) -> Data:
        if len(self.items) >= ranks:
            return Batches([self.items[k] for k in range(rank, len(self.items), ranks)], self.fetch)
        parts = [part.content for batch in self.whole() for part in self.divide(batch, ranks)]
        return Batches(parts[rank::ranks])

    def _read(self, place: int, seed: int) -> Batch:
        seed_everything(seed)
        item = self.items[place]
        return Batch(self.fetch(item), len(item), seed) if self.fetch else Batch.of(item, seed)


class Stream(Data):
    """Batches that can only be read in order, of which this rank takes every `ranks`-th."""

    def __init__(self, source: Iterable[Any], name: str, rank: int = 0, ranks: int = 1) -> None:
        self.source, self.name, self.rank, self.ranks = source, name, rank, ranks
        self._length: int | None = None
        self._reader: Iterator[Batch] | None = None
        self._position = 0

    def whole(self) -> Iterator[Batch]:
        seed_everything(0)
        for position, content in enumerate(self.source):
            if position % self.ranks == self.rank:
                yield Batch.of(content, position)
            seed_everything(position + 1)

    def draw(self, index: int, size: int) -> Batch:
        place = index % self._length if self._length else index
        reader, self._reader = self._reader, None  # An exception leaves no dead reader behind.
        if reader is None or place < self._position:
            reader, self._position = self.whole(), 0
        for batch in itertools.islice(reader, place + 1 - self._position):
            self._position += 1
            if self._position > place:
                self._reader = reader
                return self._cut(Batch(batch.content, batch.size, index), size)
        if not self._position:
            raise ValueError(
                f"{self.name} was empty when it was read again, like a one-shot iterator. "
                "Pass a DataLoader, a list of batches, or an object whose __iter__ starts anew."
            )
        self._length = self._position
        return self.draw(index, size)

    def sample(self, seed: int, size: int) -> Iterator[Batch]:
        for batch in self.whole():
            yield from self.divide(batch, math.ceil(batch.size / size))

    def count(self) -> int:
        return sum(batch.size for batch in self.whole())

    def shard(self, rank: int, ranks: int) -> Data:
        return Stream(self.source, self.name, rank, ranks)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_reader": None}


def rows_of(tensors: Sequence[Tensor], indices: list[int]) -> tuple[Tensor, ...]:
    index = torch.tensor(indices)
    return tuple(tensor[index] for tensor in tensors)
