"""The user's data with random access, so that reading it never touches the user's own iterator.

A set is made of *units*, the smallest parts that can be regrouped: examples, or whole batches.
What is read depends on integers alone, so counters are all that a checkpoint has to hold.
Reading seeds the global generators: do it inside `preserved_generators`.
"""

import functools
import itertools
import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from .batches import Batch, joined, leaves, row_keys, rows_of
from .randomness import seed_everything

# What is held in memory of a set that has no random access to its rows
HELD_EXAMPLES, HELD_BYTES = 2**14, 2**28


class Data(ABC):
    units: int
    per_batch: int  # The units in one of the user's batches
    is_complete = True  # False for the first batches of a stream, which may be ordered
    groups: list[list[Hashable]] | None = None  # For each unit, the user's ids of its examples

    @abstractmethod
    def read(self, places: Sequence[int], seed: int) -> list[Batch]:
        """These units, in as few batches as they can be joined to."""

    @abstractmethod
    def rows(self, places: Sequence[int]) -> list[int]:
        """The position in the user's data set of each example that `read` gives for these units."""

    def keys(self, places: Sequence[int]) -> list[int]:
        """A number for each of these units that its repeats share, or 0 where that is unknown."""
        # They are read one by one and with one seed, since padding and augmentation vary.
        return [self.read([place], 0)[0].key() for place in places]

    def examples(self) -> int:
        """About how many examples there are."""
        return self.units

    def whole(self, rank: int = 0, ranks: int = 1, most: int | None = None) -> Iterator[Batch]:
        """Every `ranks`-th of the user's batches, or of batches of at `most` so many units."""
        size = min(self.per_batch, most or self.per_batch)
        for first in range(rank * size, self.units, ranks * size):
            yield from self.read(range(first, min(first + size, self.units)), first)

    def sample(self, count: int, seed: int) -> list[int]:
        """The places of up to `count` units, in random order."""
        return random.Random(seed).sample(range(self.units), min(count, self.units))


@dataclass
class Examples(Data):
    """Examples, of which `fetch` makes a batch from a list of `indices`."""

    fetch: Callable[[list[Any]], Any]
    indices: Sequence[Any]
    per_batch: int
    has_batch_size: bool = False  # Whether `per_batch` is the user's choice
    is_shuffled: bool = False  # Whether the user's loader regroups them too
    drops_last: bool = False
    is_tensors: bool = False  # Whether a batch is nothing but rows of stored tensors
    length: int | None = None  # Of the whole data set, from which a sampler may have chosen

    def __post_init__(self) -> None:
        self.units = len(self.indices)

    def read(self, places: Sequence[int], seed: int) -> list[Batch]:
        if not self.is_tensors:
            seed_everything(seed)
        return [Batch(self.fetch([self.indices[place] for place in places]), len(places), seed)]

    def rows(self, places: Sequence[int]) -> list[int]:
        return [index if isinstance(index := self.indices[k], int) else k for k in places]

    def keys(self, places: Sequence[int]) -> list[int]:
        if not self.is_tensors:
            return super().keys(places)
        batches = (self.read(places[k : k + 256], 0)[0] for k in range(0, len(places), 256))
        return [key for batch in batches for key in row_keys(leaves(batch.content))]

    def as_batches(self) -> "Batches":
        """The user's own batches, as units."""
        size = self.per_batch
        order: Sequence[int] = range(self.units)
        if self.is_shuffled:
            order = self.sample(max(2**20 // size, 1) * size, 0)
        count = max(len(order) // size, 1) if self.drops_last else math.ceil(len(order) / size)
        starts = range(0, count * size, size)
        batches = Batches(starts, functools.partial(self._batch_from, order))
        batches.known_rows = functools.partial(self._rows_from, order)
        if groups := self.groups:
            batches.groups = [[groups[k][0] for k in order[a : a + size]] for a in starts]
        return batches

    def _rows_from(self, order: Sequence[int], start: int) -> list[int]:
        return self.rows(order[start : start + self.per_batch])

    def _batch_from(self, order: Sequence[int], start: int) -> Batch:
        indices = [self.indices[place] for place in order[start : start + self.per_batch]]
        return Batch(self.fetch(indices), len(indices), 0)


class Batches(Data):
    """Ready-made batches. `fetch` turns an item into its batch."""

    per_batch = 1
    known_rows: Callable[[Any], list[int]] | None = None  # An item's rows, if not consecutive

    def __init__(self, items: Sequence[Any], fetch: Callable[[Any], Batch] | None = None) -> None:
        self.items, self.fetch, self.units = items, fetch, len(items)

    def read(self, places: Sequence[int], seed: int) -> list[Batch]:
        batches = []
        for k, place in enumerate(places, start=seed):
            seed_everything(k)
            item = self.items[place]
            batch = self.fetch(item) if self.fetch else Batch.of(item, k)
            batches.append(Batch(batch.content, batch.size, k))
        return batches

    def rows(self, places: Sequence[int]) -> list[int]:
        if self.known_rows:
            return [row for k in places for row in self.known_rows(self.items[k])]
        return [row for k in places for row in range(self._edges[k], self._edges[k + 1])]

    @functools.cached_property
    def _edges(self) -> list[int]:
        sizes = (self.read([place], 0)[0].size for place in range(self.units))
        return [0, *itertools.accumulate(sizes)]

    def examples(self) -> int:
        sizes = [batch.size for batch in self.read(range(min(self.units, 2)), 0)]
        return round(self.units * sum(sizes) / max(len(sizes), 1))

    def as_rows(self) -> "BatchRows | None":
        """The rows of these batches, or of a sample of them, as units; None if they have none."""
        batches, groups, examples, nbytes = [], [], 0, 0
        for place in (places := self.sample(HELD_EXAMPLES, 0)):
            (batch,) = self.read([place], place)
            if not batch.has_rows:
                return None
            batches.append(batch)
            groups += [[group] for group in self.groups[place]] if self.groups else []
            examples, nbytes = examples + batch.size, nbytes + batch.nbytes
            if examples >= HELD_EXAMPLES or nbytes >= HELD_BYTES:
                break
        rows = BatchRows(batches, self.rows(places[: len(batches)]))
        rows.groups = groups or None
        return rows


class BatchRows(Data):
    """The rows of ready-made batches. Those of one layout can be joined."""

    def __init__(self, batches: list[Batch], rows: list[int]) -> None:
        self._rows = rows
        self.batches, self.layouts = batches, [batch.layout for batch in batches]
        self.origins = [(k, row) for k, batch in enumerate(batches) for row in range(batch.size)]
        self.units, self.per_batch = len(self.origins), max(batch.size for batch in batches)

    def read(self, places: Sequence[int], seed: int) -> list[Batch]:
        """Runs of rows with one layout become a batch each, so the order is kept."""
        batches = []
        origins = (self.origins[place] for place in places)
        for _, run in itertools.groupby(origins, lambda origin: self.layouts[origin[0]]):
            wanted = list(run)
            parts = [
                rows_of(self.batches[k].content, [row for _, row in rows])
                for k, rows in itertools.groupby(wanted, lambda origin: origin[0])
            ]
            batches.append(Batch(joined(parts), len(wanted), seed))
        return batches

    def rows(self, places: Sequence[int]) -> list[int]:
        return [self._rows[place] for place in places]

    def keys(self, places: Sequence[int]) -> list[int]:
        keys = [key for batch in self.batches for key in row_keys(leaves(batch.content))]
        return [keys[place] for place in places]
