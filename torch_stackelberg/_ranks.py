"""The processes that share a computation. Only this module calls collectives."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_NUMBERS = 7  # What a roll call can carry; its size is fixed, so that a failed rank can answer it.
_BUCKET = 2**22  # Smaller tensors travel together, since latency outweighs copying them.


class Ranks:
    """A process group, or this process alone, for which every collective is the identity.

    Collectives belong inside `together()`. Each begins with a short roll call, and a rank
    that has failed answers its peers' next roll call, so that all of them raise.
    """

    def __init__(self, group: Any, device: torch.device) -> None:
        self.device = device
        self.join(group)

    def join(self, group: Any) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                f"process_group={group!r} is not a process group that this rank belongs to. "
                "Pass torch.distributed.group.WORLD, or a result of new_group()."
            )
        self.group: Any = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        self._peers_know = False

    def sum(self, tensor: Tensor) -> Tensor:
        """Add `tensor` up over the ranks, in place."""
        if self.size > 1:
            self._roll_call()
            self._call(dist.all_reduce, tensor)
        return tensor

    def total(self, *numbers: float) -> list[float]:
        if self.size == 1:
            return list(numbers)
        if len(numbers) <= _NUMBERS:
            return self._roll_call(numbers)
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device=self.device)).tolist()

    def mean(self, number: float) -> float:
        """The same on every rank, so that rounding cannot make them decide differently."""
        return self.total(number)[0] / self.size

    def sum_each(self, tensors: Sequence[Tensor], *numbers: float) -> list[float]:
        """Add up each tensor in place. Returns the totals of a few `numbers`."""
        totals = self.total(*numbers)
        for bucket in _buckets(tensors) if self.size > 1 else ():
            if len(bucket) == 1 and bucket[0].is_contiguous():
                self._call(dist.all_reduce, bucket[0])
                continue
            joined = torch.cat([tensor.flatten() for tensor in bucket])
            self._call(dist.all_reduce, joined)
            pieces = zip(joined.split([t.numel() for t in bucket]), bucket, strict=True)
            torch._foreach_copy_(bucket, [piece.view(t.shape) for piece, t in pieces])
        return totals

    def gather(self, mine: Any) -> list[Any]:
        """Every rank's object, in the order of the ranks."""
        if self.size > 1:
            self._roll_call()
        return self._gather(mine)

    def broadcast(self, tensor: Tensor, source: int = 0) -> Tensor:
        """The tensor that rank `source` passed. The argument is left as it was."""
        if self.size == 1:
            return tensor
        self._roll_call()
        shared = tensor.clone(memory_format=torch.contiguous_format)
        self._call(dist.broadcast, shared, dist.get_global_rank(self.group, source))
        return shared

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that either succeeds on every rank or raises on every rank."""
        if self.size == 1:
            yield
            return
        self._peers_know = False
        try:
            yield
        except BaseException as error:
            if not self._peers_know:
                self._roll_call(error=error)
            raise
        self._roll_call()

    def _roll_call(
        self, numbers: Sequence[float] = (), error: BaseException | None = None
    ) -> list[float]:
        padded = [*numbers, *[0.0] * (_NUMBERS - len(numbers)), error is not None]
        sums = torch.tensor(padded, dtype=torch.float64, device=self.device)
        self._call(dist.all_reduce, sums)
        *totals, failures = sums.tolist()
        if failures:
            mine = error and (f"{type(error).__name__}: {error}", is_out_of_memory(error))
            causes = [(rank, *cause) for rank, cause in enumerate(self._gather(mine)) if cause]
            self._peers_know = True
            lacks_memory = all(cause[2] for cause in causes)  # Only then may all of them go on.
            if error is None or is_out_of_memory(error) != lacks_memory:
                rank, reason, _ = min(causes, key=lambda cause: cause[2])
                kind = torch.OutOfMemoryError if lacks_memory else RuntimeError
                raise kind(f"Rank {rank} failed, so every rank stops. {reason}")
        return totals[: len(numbers)]

    def _gather(self, mine: Any) -> list[Any]:
        everyone = [mine] * self.size
        if self.size > 1:
            self._call(dist.all_gather_object, everyone, mine)
        return everyone

    def _call(self, collective: Any, *arguments: Any) -> None:
        try:
            collective(*arguments, group=self.group)
        except RuntimeError as error:
            self._peers_know = True  # A roll call would only wait for the timeout again.
            raise RuntimeError(
                "Lost contact with another rank: it was killed, or it did not make the same call. "
                "Restart every rank from the last checkpoint."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        if self.group is None:
            return Ranks, (None, self.device)
        if self.group is dist.group.WORLD:
            return _world, (self.device,)
        raise TypeError("A process subgroup cannot be copied or pickled. Use state_dict().")


def _world(device: torch.device) -> Ranks:
    return Ranks(dist.group.WORLD, device)


def is_out_of_memory(error: BaseException) -> bool:
    """The allocators of the CPU and of MPS raise a plain RuntimeError."""
    words = ("out of memory", "can't allocate memory", "not enough memory")
    return isinstance(error, (MemoryError, torch.OutOfMemoryError)) or (
        isinstance(error, RuntimeError) and any(word in str(error) for word in words)
    )


def _buckets(tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    bucket: list[Tensor] = []
    filled = 0
    for tensor in tensors:
        if bucket and (filled + tensor.numel() > _BUCKET or tensor.dtype != bucket[0].dtype):
            yield bucket
            bucket, filled = [], 0
        bucket.append(tensor)
        filled += tensor.numel()
    if bucket:
        yield bucket
