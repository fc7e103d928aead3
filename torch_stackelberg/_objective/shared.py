"""A data set whose examples are shared out among the ranks."""

import itertools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._ranks import Ranks
from .batches import Batch, leaves
from .data import Data
from .objective import Objective
from .sandbox import Sandbox
from .sources import empty_error


class Pooled:
    """The mean of the ranks' objectives, each weighted by its `share`. Every call is collective."""

    def __init__(self, objective: Objective, share: float, ranks: Ranks) -> None:
        self.objective, self.share, self.ranks = objective, share, ranks

    def value(self, theta: Tensor) -> Tensor:
        return self._pool(self.objective.value(theta) if self.share else theta.new_zeros(()))

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        if self.ranks.size == 1:
            return self.objective.value_and_gradient(theta)
        both = theta.new_zeros(len(theta) + 1)
        if self.share:
            both[-1], both[:-1] = self.objective.value_and_gradient(theta)
        both = self._pool(both)
        return both[-1], both[:-1]

    def gradient(self, theta: Tensor) -> Tensor:
        return self.value_and_gradient(theta)[1]

    def curvature(self, theta: Tensor, vectors: Tensor) -> Tensor:
        mine = self.objective.curvature(theta, vectors) if self.share else torch.zeros_like(vectors)
        return self._pool(mine)

    def _pool(self, mine: Tensor) -> Tensor:
        return mine if self.ranks.size == 1 else self.ranks.sum(mine * self.share)


class SharedData:
    """Ranks that were given the same data divide it; data that differs is taken as their shards."""

    def __init__(self, data: Data, name: str, ranks: Ranks) -> None:
        self.given, self.ranks = data, ranks
        self.is_replicated = ranks.size > 1 and _is_same_everywhere(data, ranks)
        self.mine = data.shard(ranks.rank, ranks.size) if self.is_replicated else data
        count = self.mine.count()
        self.count = round(ranks.total(count)[0])
        if not self.count:
            raise empty_error(name)
        self.share = count / self.count

    def whole(self, box: Sandbox) -> Pooled:
        return self.over(box, Passes(self.mine))

    def draw(self, index: int, size: int) -> list[Batch]:
        """This rank's batch, unless its shard is empty."""
        return [self.mine.draw(index, size)] if self.share else []

    def sample(self, seed: int, size: int, batches: int) -> list[Batch]:
        """This rank's part of a sample without repeats."""
        return list(itertools.islice(self.mine.sample(seed, size), batches))

    def over(self, box: Sandbox, batches: Iterable[Batch], *, training: bool = False) -> Pooled:
        return Pooled(Objective(box, batches, training=training), self.share, self.ranks)


class Passes:
    """All of `data`, read anew each time."""

    def __init__(self, data: Data) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Batch]:
        return self.data.whole()


def _is_same_everywhere(data: Data, ranks: Ranks) -> bool:
    checksum = 0.0
    for batch in itertools.islice(data.whole(), 8):
        for leaf in leaves(batch.content):
            if isinstance(leaf, Tensor) and leaf.layout == torch.strided:
                values = leaf.detach().flatten().cpu().double()
                checksum += float(values @ torch.arange(len(values), dtype=values.dtype).cos())
    mine = torch.tensor([data.count(), checksum], dtype=torch.float64, device=ranks.device)
    return ranks.total(not torch.allclose(mine, ranks.broadcast(mine), rtol=1e-10, atol=0))[0] == 0
