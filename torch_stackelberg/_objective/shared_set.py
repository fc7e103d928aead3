"""A data set that the ranks share out, with its mean loss and gradient."""

import math
import random
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .batches import Batch
from .data import Data
from .passes import Passes
from .randomness import CPU
from .sources import empty_error
from .stake import Stake

LossOf = Callable[[Batch], Tensor]


class SharedSet:
    """Each rank may have been given the whole set or a part. Every loss here is a collective."""

    def __init__(self, source: Data, name: str, passes: Passes) -> None:
        self.source, self.name, self.passes, self.ranks = source, name, passes, passes.ranks

    def share_out(self, data: Data, is_additive: bool = False) -> None:
        """Work with `data`, which is the source in other units."""
        self.data, self.is_additive, ranks = data, is_additive, self.ranks
        keys = data.keys(data.sample(8, 0)) if ranks.size > 1 else []
        facts = ranks.gather((data.units, self.source.examples(), keys))
        self.is_replicated = all(keys) and all(fact == facts[0] for fact in facts)
        counts = [examples for _, examples, _ in facts]
        if not any(counts):
            raise empty_error(self.name)
        if self.passes.sharded and not all(counts):
            raise ValueError(
                f"{self.name} is empty on a rank, but a sharded model needs every rank in every "
                "pass. Give each rank the whole set."
            )
        self._turn = (ranks.rank, ranks.size) if self.is_replicated else (0, 1)
        self.places = _Dealt(data.units, *self._turn) if self._turn[1] > 1 else range(data.units)
        self.count = counts[0] if self.is_replicated else sum(counts)  # Of examples, on all ranks
        self.share = counts[ranks.rank] / sum(counts)
        self.unit_size = max(data.examples() / max(data.units, 1), 1.0)  # In examples

    def units(self, examples: float) -> int:
        return max(int(examples / self.unit_size), 1)

    def sample(self, examples: float, seed: int, among: Sequence[int] | None = None) -> list[int]:
        """The places of about so many of this rank's examples, in random order."""
        places = self.places if among is None else among
        count = min(self.units(examples), len(places))
        return random.Random(seed * self.ranks.size + self.ranks.rank).sample(places, count)

    def read(self, places: Sequence[int], size: float, seed: int = 0) -> Iterator[Batch]:
        """These units in equal batches of at most `size` examples, each in the set's own order."""
        count = math.ceil(len(places) / self.units(size))
        for k in range(count):
            run = places[k * len(places) // count : (k + 1) * len(places) // count]
            yield from self.data.read(sorted(run), seed + k)

    def whole(self, size: int) -> Iterator[Batch]:
        """This rank's part of all of it: in the user's own batches, unless any others will do."""
        if self.is_additive and self.data.examples() == self.source.examples():
            return self.read(self.places, size)
        return self.own_batches()

    def own_batches(self) -> Iterator[Batch]:
        return self.source.whole(*self._turn)

    def filler(self, most: int) -> Batch | None:
        """Any small batch of at most so many examples, for a pass whose loss does not matter."""
        size = min(most, 8)
        return next(self.read(range(min(self.data.units, self.units(size))), size), None)

    def rows(self, batches: Iterable[Batch], row_of: LossOf) -> list[Tensor]:
        """A few numbers from each of this rank's batches, still on the device."""
        rows = ((row_of(batch), counts) for batch, counts in self._in_step(batches))
        return [row for row, counts in rows if counts]

    def pooled(self, rows: list[Tensor]) -> Tensor:
        """The rows of all ranks, as one table on the CPU."""
        mine = torch.stack(rows).tolist() if rows else []
        everyone = [row for theirs in self.ranks.gather(mine) for row in theirs]
        return torch.tensor(everyone, dtype=torch.float64, device=CPU)

    def mean(self, batches: Iterable[Batch], **options: Any) -> float | None:
        """The mean loss; None if the batches hold nothing that counts."""
        rows = self.rows(batches, lambda batch: self.passes.measure(batch, **options))
        mine = torch.stack(rows).tolist() if rows else []
        mass, total = self.ranks.total(sum(m for m, _ in mine), sum(m * x for m, x in mine))
        return total / mass if mass else None

    def add_gradient(
        self, batches: list[Batch], loss_of: LossOf, stake: Stake, sums: list[Tensor], keep: float
    ) -> tuple[float, list[float]]:
        """sums ← keep · sums + the gradient. Returns the loss, and the norm of each sum."""
        ranks, is_summed = self.ranks, bool(self.passes.sharded)
        torch._foreach_mul_(sums, keep if is_summed else keep / ranks.size)
        losses = self.accumulate(batches, loss_of, stake, sums, self.share)
        numbers = (float(sum(losses)), self.share * bool(losses))
        loss, share = ranks.total(*numbers) if is_summed else ranks.sum_each(sums, *numbers)
        stake.confine(sums)
        norms = stake.norms(sums)
        if not math.isfinite(sum(norms)):
            torch._foreach_zero_(sums)
            if self.passes.loss_scale > 1:  # fp16 has overflowed.
                self.passes.loss_scale /= 16
                return self.add_gradient(batches, loss_of, stake, sums, 0.0)
        return loss / share if share else math.nan, norms

    def accumulate(
        self, batches: list[Batch], loss_of: LossOf, stake: Stake, sums: list[Tensor], weight: float
    ) -> list[Tensor]:
        """Add `weight` times this rank's gradient to `sums`. Returns the terms of that loss."""
        examples, terms = sum(batch.size for batch in batches), []
        for batch, counts in self._in_step(batches):
            part = weight * batch.size / examples if counts else 0.0
            with torch.enable_grad():
                loss = loss_of(batch)
                self.passes.backward(loss, part, stake.parameters, sums)
            terms += [loss.detach() * part] if counts else []
        return terms

    def _in_step(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, bool]]:
        """Each batch, and whether it counts: a sharded model needs equally many on every rank."""
        if not self.passes.sharded:
            yield from ((batch, True) for batch in batches)
            return
        remaining, filled = iter(batches), None
        while self.ranks.total((batch := next(remaining, None)) is not None)[0]:
            filled = batch or filled or self.filler(2)
            assert filled is not None
            yield filled, batch is not None


class _Dealt(Sequence[int]):
    """A rank's places: one of every `ranks`. The turn varies, since a fixed stride through labels
    that repeat in order could leave a rank, and its BatchNorm layers, with a single class.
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


def checked_val_loss(loss: float | None) -> float:
    if loss is None or not math.isfinite(loss):
        raise ValueError(
            f"The validation loss is not finite ({math.nan if loss is None else loss}) at the "
            "present weights. Look for NaN or infinity in val_data and the model, or for labels "
            "that are all ignored; if training diverged, lower the learning rate."
        )
    return loss
