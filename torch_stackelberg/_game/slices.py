"""Time cut into slices, and which rank works on which."""

from collections.abc import Callable

from torch import Tensor

from .._ranks.group import Ranks


class Slices:
    """`count` nearly equal runs of the `stages`, dealt out to the ranks in order.

    Ranks beyond the number of slices are idle.
    """

    def __init__(self, stages: int, count: int, ranks: Ranks) -> None:
        self.stages, self.count, self.ranks = stages, min(count, stages), ranks
        self.edges = [stages * k // self.count for k in range(self.count + 1)]
        self.workers = min(self.count, ranks.size)
        self._firsts = [
            min(self.count * w // self.workers, self.count) for w in range(ranks.size + 1)
        ]
        self.mine = range(*self._firsts[ranks.rank : ranks.rank + 2])
        self.rows = range(self.edges[self.mine.start], self.edges[self.mine.stop])

    def length(self, k: int) -> int:
        return self.edges[k + 1] - self.edges[k]

    def local(self, k: int) -> slice:
        """Where slice `k` lies in this rank's rows."""
        return slice(self.edges[k] - self.rows.start, self.edges[k + 1] - self.rows.start)

    def relay(
        self, work: Callable[[Tensor], Tensor], value: Tensor, *, back: bool = False
    ) -> Tensor:
        """Pass `value` through each rank's `work` in the order of time, or against it."""
        for worker in reversed(range(self.workers)) if back else range(self.workers):
            if worker == self.ranks.rank:
                value = work(value)
            value = self.ranks.broadcast(value, worker)
        return value

    def by_slice(self, mine: Tensor) -> Tensor:
        """The entries of all slices, from each rank's entries for its own."""
        return self._gather(mine, self._firsts)

    def by_stage(self, mine: Tensor) -> Tensor:
        """The rows of all stages, from each rank's rows."""
        return self._gather(mine, [self.edges[k] for k in self._firsts])

    def _gather(self, mine: Tensor, firsts: list[int]) -> Tensor:
        if self.ranks.size == 1:
            return mine
        table = mine.new_empty(firsts[-1], *mine.shape[1:])
        parts = table.tensor_split(firsts[1:-1])
        parts[self.ranks.rank].copy_(mine)
        self.ranks.share(parts[: self.workers])
        return table
