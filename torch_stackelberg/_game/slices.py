"""Time cut into slices, and which rank works on which."""

import itertools
from collections.abc import Callable

from torch import Tensor

from .._ranks.group import Ranks


class Slices:
    """`count` nearly equal runs of the `stages`, dealt out to the ranks in order.

    Ranks beyond the number of slices are idle.

    Attributes:
        rows: This rank's stages.
        mine: For each of this rank's slices, where it lies in those rows. The longer come first.
    """

    def __init__(self, stages: int, count: int, ranks: Ranks) -> None:
        self.stages, self.count, self.ranks = stages, min(count, stages), ranks
        self.workers = min(self.count, ranks.size)
        firsts = [min(self.count * w // self.workers, self.count) for w in range(ranks.size + 1)]
        self._edges = [stages * k // self.count for k in firsts]
        self.rows = range(*self._edges[ranks.rank : ranks.rank + 2])
        own = firsts[ranks.rank + 1] - firsts[ranks.rank]
        length, longer = divmod(len(self.rows), own or 1)
        starts = (k * length + min(k, longer) for k in range(own + 1))
        self.mine = [slice(a, b) for a, b in itertools.pairwise(starts)]

    @property
    def has_last(self) -> bool:
        """Whether this rank works on the slice that ends at T."""
        return self.ranks.rank == self.workers - 1

    def relay(self, work: Callable[[Tensor], Tensor], value: Tensor, *, back: bool = False) -> None:
        """Pass `value` through each rank's `work` in the order of time, or against it."""
        order = range(self.workers)[:: -1 if back else 1]
        for worker in order:
            if worker == self.ranks.rank:
                value = work(value)
            if worker != order[-1]:
                value = self.ranks.broadcast(value, worker)

    def at_end(self, value: Tensor) -> Tensor:
        """The value that the rank with the last slice has."""
        return self.ranks.broadcast(value, self.workers - 1)

    def by_stage(self, mine: Tensor, count: int | None = None) -> Tensor:
        """The rows of all stages, or of the first `count`, from each rank's rows."""
        if self.ranks.size == 1:
            return mine
        table = mine.new_empty(self.stages if count is None else count, *mine.shape[1:])
        parts = table.tensor_split(self._edges[1:-1])
        parts[self.ranks.rank].copy_(mine)
        self.ranks.share(parts[: self.workers])
        return table
