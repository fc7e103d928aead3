"""The mean loss over a data set that the ranks share, with its gradient."""

import math
import random
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._data.batches import Batch
from .._data.datasets import Data
from .._data.sources import empty_error
from .._data.transfer import prefetched
from .._model.evaluator import Evaluator
from .._model.module_state import Mode
from .._model.parameters import Parameters

LossOf = Callable[[Batch], Tensor]


class SetLoss:
    """Each rank may have been given the whole set or a part. Every loss here is a collective.

    Attributes:
        source: The set as the user passed it.
        data: The same set in the units in which we read it. A *place* is a unit's position.
        places: The units that this rank works on.
        count: The examples on all ranks.
        is_additive: Whether the loss of a batch is a mean over its units.
    """

    def __init__(self, evaluator: Evaluator, source: Data, name: str) -> None:
        self.evaluator, self.source, self.name = evaluator, source, name
        self.model, self.ranks = evaluator.model, evaluator.model.ranks

    def share_out(self, data: Data, is_additive: bool = False) -> None:
        """Read the set as `data` from now on, and divide it if every rank has the same."""
        self.data, ranks = data, self.ranks
        self.is_additive = ranks.all(is_additive)  # A rank without data cannot tell.
        keys = data.keys(data.sample(8, 0)) if ranks.size > 1 else []
        facts = ranks.gather((data.units, self.source.examples(), keys))
        self.is_replicated = all(keys) and all(fact == facts[0] for fact in facts)
        counts = [examples for _, examples, _ in facts]
        if not any(counts):
            raise empty_error(self.name)
        if self.model.sharded and not all(counts):
            raise ValueError(
                f"{self.name} is empty on a rank, but a sharded model needs every rank in every "
                "pass. Give each rank the whole set."
            )
        self._turn = (ranks.rank, ranks.size) if self.is_replicated else (0, 1)
        self.places = _Share(data.units, *self._turn) if self._turn[1] > 1 else range(data.units)
        self.count = counts[0] if self.is_replicated else sum(counts)
        self.share = counts[ranks.rank] / sum(counts)  # This rank's weight in a mean
        if self.is_replicated:  # The units may not divide evenly, or may leave a rank without any.
            self.share = len(self.places) / data.units
        self.unit_size = max(data.examples() / max(data.units, 1), 1.0)  # In examples

    def units(self, examples: float) -> int:
        """The units that hold about so many examples."""
        return max(int(examples / self.unit_size), 1)

    def sample(self, examples: float, seed: int, among: Sequence[int] | None = None) -> list[int]:
        """The places of about so many of this rank's examples, in random order."""
        places = self.places if among is None else among
        count = min(self.units(examples), len(places))
        return random.Random(seed * self.ranks.size + self.ranks.rank).sample(places, count)

    def runs(self, places: Sequence[int], size: float) -> Iterator[list[int]]:
        """These places in equal runs of at most `size` examples, each in the set's own order."""
        count = math.ceil(len(places) / self.units(size))
        for k in range(count):
            yield sorted(places[k * len(places) // count : (k + 1) * len(places) // count])

    def read(self, places: Sequence[int], size: float, seed: int = 0) -> Iterator[Batch]:
        """The batches of those runs."""
        for k, run in enumerate(self.runs(places, size), start=seed):
            yield from self.data.read(run, k)

    def own_batches(self) -> Iterator[Batch]:
        """This rank's share of the user's own batches."""
        return self.source.whole(*self._turn)

    def small_batch(self, most: int) -> Batch | None:
        """Any small batch, for a pass whose loss does not matter. None on a rank without data."""
        size = min(most, 8)
        return next(self.read(range(min(self.data.units, self.units(size))), size), None)

    def prefetched(self, draws: Iterable[list[Batch]]) -> Iterator[list[Batch]]:
        return prefetched(draws, self.evaluator.requirements.device)

    def on_device(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        return (batch for (batch,) in self.prefetched([batch] for batch in batches))

    def map(self, function: Callable[[Batch], Any], batches: Iterable[Batch]) -> list[Any]:
        """The result of one pass on each of this rank's batches."""
        results = ((function(batch), counts) for batch, counts in self._in_step(batches))
        return [result for result, counts in results if counts]

    def totals(
        self, batches: Iterable[Batch], mode: Mode | None = None, *, exact: bool = False
    ) -> list[float]:
        """The total weight of the batches of all ranks, and the weighted sum of their losses."""
        moved = self.on_device(batches)
        rows = self.map(lambda batch: self.evaluator.measure(batch, mode, exact=exact), moved)
        mine = torch.stack(rows).tolist() if rows else []
        return self.ranks.total(sum(w for w, _ in mine), sum(w * loss for w, loss in mine))

    def mean(
        self, batches: Iterable[Batch], mode: Mode | None = None, *, exact: bool = False
    ) -> float | None:
        """The mean loss, or None if the batches hold nothing that counts."""
        weight, total = self.totals(batches, mode, exact=exact)
        return total / weight if weight else None

    def add_gradient(
        self,
        batches: list[Batch],
        loss_of: LossOf,
        parameters: Parameters,
        sums: Sequence[Tensor],
        factor: float,
    ) -> Tensor | float:
        """Add `factor` times this rank's gradient to `sums`. Returns the loss, on the device."""
        examples = sum(batch.size for batch in batches)
        mean: Tensor | float = 0.0
        for batch, counts in self._in_step(batches):
            share = batch.size / examples if counts else 0.0
            with torch.enable_grad():
                loss = loss_of(batch)
                self.evaluator.backward(loss, factor * share, parameters.parameters, sums)
            mean = mean + share * loss.detach() if counts else mean
        return mean

    def _in_step(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, bool]]:
        """Each batch, and whether it counts: a sharded model needs equally many on every rank."""
        if not self.model.sharded:
            yield from ((batch, True) for batch in batches)
            return
        remaining, filler = iter(batches), None
        while self.ranks.any((batch := next(remaining, None)) is not None):
            filler = batch or filler or self.small_batch(2)
            assert filler is not None
            yield filler, batch is not None


class _Share(Sequence[int]):
    """A rank's places: one of every `ranks`, at an offset that varies.

    With a fixed offset, labels that repeat in order could leave a rank with a single class.
    """

    def __init__(self, units: int, rank: int, ranks: int) -> None:
        self._rank, self._ranks = rank, ranks
        rounds = units // ranks
        self._rounds = range(rounds + (self._place(rounds) < units))

    def __len__(self) -> int:
        return len(self._rounds)

    def __getitem__(self, index: Any) -> Any:
        found = self._rounds[index]
        return list(map(self._place, found)) if isinstance(found, range) else self._place(found)

    def _place(self, turn: int) -> int:
        shift = zlib.crc32(turn.to_bytes(8, "little")) >> 8
        return turn * self._ranks + (self._rank + shift) % self._ranks
