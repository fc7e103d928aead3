"""The model as it was at the start: one copy of its trainable weights and running statistics."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._objective.shards import is_shard, local
from .._objective.stake import Stake
from .agent import Run
from .base import trainable


class Origin:
    """Use it while the model is borrowed."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.version = 0  # Rises whenever the origin is replaced
        self.weights: dict[Tensor, Tensor] = {}
        self.buffers = self.present_buffers()
        self.complete()

    def complete(self) -> None:
        """Take in parameters that were frozen until now, and follow any that have moved."""
        for p in trainable(self.run.base):
            known = self.weights.get(p)
            self.weights[p] = local(p).clone() if known is None else known.to(p.device, p.dtype)

    def replace(self, weights: dict[Tensor, Tensor], buffers: list[Tensor]) -> None:
        self.weights, self.buffers, self.version = weights, buffers, self.version + 1

    def take_if_changed(self) -> None:
        """The user may have loaded weights after building the optimizer."""
        self.complete()
        is_same = all(torch.equal(local(p), weight) for p, weight in self.weights.items())
        if not all(self.run.problem.ranks.gather(is_same)):
            self.replace({}, self.present_buffers())
            self.complete()

    def present_buffers(self) -> list[Tensor]:
        return [buffer.clone() for buffer in self._live_buffers()]

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """The model is the starting one within this block."""
        self.complete()
        present, exchanged = self.present_buffers(), []
        try:
            for p in self.weights:
                self._exchange(p)
                exchanged.append(p)
            self._put_buffers(self.buffers)
            yield
        finally:
            for p in exchanged:
                self._exchange(p)
            self._put_buffers(present)

    def approach(
        self, stake: Stake, weights: list[Tensor], buffers: list[Tensor], share: float
    ) -> None:
        """Put the model `share` of the way from the origin to these weights and buffers."""
        stake.put(weights)
        self._put_buffers(buffers)
        if share < 1:
            ends = [self.weights[p] for p in stake.parameters] + self.buffers
            for tensor, end in zip(stake.weights + self._live_buffers(), ends, strict=True):
                tensor.lerp_(end.to(tensor), 1 - share)

    def _exchange(self, p: Tensor) -> None:
        other = self.weights[p]
        if is_shard(p):  # FSDP holds on to the shard's memory.
            self.weights[p] = local(p).clone()
            local(p).copy_(other)
        else:
            self.weights[p], p.data = p.data, other

    def _live_buffers(self) -> list[Tensor]:
        return [copy for _, copy in self.run.problem.passes.loan.adaptive_buffers()]

    def _put_buffers(self, values: list[Tensor]) -> None:
        if values:
            torch._foreach_copy_(self._live_buffers(), values)
