"""The processes that share a computation. Only this module calls collectives."""

import pickle
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._memory import is_out_of_memory

_NUMBERS = 31  # A status check has a fixed size, so that a rank that has failed can answer it.
_BUCKET = 2**22  # Smaller tensors travel together, since latency outweighs copying them.
_GRACE_SECONDS = 3.0  # How long a rank that ran out of memory waits for the others to do so too
_FAILURES, _FATAL_CAUSE = "torch_stackelberg/failures", "torch_stackelberg/cause"


class Ranks:
    """A process group, or this process alone, for which every collective is the identity.

    Collectives belong inside `together()`. Each begins with a short status check. A rank that has
    failed answers the others' next check with its error, so that all of them raise it.
    """

    def __init__(self, group: Any = None) -> None:
        self.model_device = torch.device("cpu")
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
        back_ends = "" if group is None else dist.get_backend_config(group)
        self._device_types = [pair.partition(":")[0] for pair in back_ends.split(",")]
        self._others_know = False

    def sum(self, tensor: Tensor) -> Tensor:
        """Add `tensor` up over the ranks, in place."""
        if self.size > 1:
            self.check()
            self._call(dist.all_reduce, tensor)
        return tensor

    def total(self, *numbers: float) -> list[float]:
        """Each number's sum over the ranks."""
        if self.size == 1:
            return list(numbers)
        if len(numbers) <= _NUMBERS:
            return self.check(numbers)
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def mean(self, number: float) -> float:
        """The result is the same on every rank, so rounding cannot make them decide differently."""
        return self.total(number)[0] / self.size

    def any(self, condition: object) -> bool:
        return self.total(bool(condition))[0] > 0

    def all(self, condition: object) -> bool:
        return not self.any(not condition)

    def sum_each(self, tensors: Sequence[Tensor]) -> None:
        """Add each tensor up over the ranks, in place and in few collectives."""
        if self.size == 1:
            return
        self.check()
        for bucket in _buckets(tensors):
            if len(bucket) == 1 and bucket[0].is_contiguous():
                self._call(dist.all_reduce, bucket[0])
                continue
            joined = torch.cat([tensor.flatten() for tensor in bucket])
            self._call(dist.all_reduce, joined)
            pieces = zip(joined.split([t.numel() for t in bucket]), bucket, strict=True)
            torch._foreach_copy_(bucket, [piece.view(t.shape) for piece, t in pieces])

    def gather(self, mine: Any) -> list[Any]:
        """Every rank's object, in the order of the ranks."""
        if self.size == 1:
            return [mine]
        self.check()
        return self._gather(mine)

    def broadcast(self, tensor: Tensor, source: int = 0) -> Tensor:
        """The tensor that rank `source` passed. The argument is left as it was.

        The source gets new memory too, since rounding can depend on a tensor's alignment.
        """
        if self.size == 1:
            return tensor
        shared = tensor.clone(memory_format=torch.contiguous_format)
        self.check()
        self._call(dist.broadcast, shared, dist.get_global_rank(self.group, source))
        return shared

    def share(self, parts: Sequence[Tensor]) -> None:
        """Overwrite `parts[k]`, which has to be contiguous, with what rank k holds in it."""
        if self.size > 1:
            self.check()
            for source, part in enumerate(parts):
                self._call(dist.broadcast, part, dist.get_global_rank(self.group, source))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that either succeeds on every rank or raises on every rank."""
        self._others_know = False
        try:
            yield
        except BaseException as error:
            if not self._others_know:
                self.check(error=error)
            raise
        self.check()

    @contextmanager
    def without_checks(self) -> Iterator[None]:
        """Run a block that has collectives of its own, such as FSDP's backward pass.

        If only some ranks run out of memory in it, the others are waiting in a collective that can
        never complete. The group is then shut down, which makes every rank raise with the cause.
        """
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            store = dist.distributed_c10d._get_process_group_store(self.group)
            if is_out_of_memory(error) and not self._all_fail(store):
                store.set(_FATAL_CAUSE, f"Rank {self.rank} ran out of memory: {error}")
                if hasattr(self.group, "abort"):  # In torch 2.6 the others wait for the timeout.
                    self.group.abort()
            if not store.check([_FATAL_CAUSE]):
                raise
            self._others_know = True
            raise LostRanks(
                f"{store.get(_FATAL_CAUSE).decode()} A sharded backward pass cannot recover from "
                "that. Restart every rank from the last checkpoint, with smaller batches."
            ) from error

    def check(
        self, numbers: Sequence[float] = (), error: BaseException | None = None
    ) -> list[float]:
        """Raise if another rank has failed. Otherwise return the sums of a few `numbers`."""
        if self.size == 1:
            return list(numbers)
        padded = [*numbers, *[0.0] * (_NUMBERS - len(numbers)), error is not None]
        table = torch.tensor([padded] * self.size, dtype=torch.float64, device="cpu")
        self._call(self._gather_rows, table)  # Under gloo it takes a third of all_reduce's time.
        *totals, failures = table.sum(0).tolist()
        if failures:
            mine = error and (f"{type(error).__name__}: {error}", is_out_of_memory(error))
            causes = [(rank, *cause) for rank, cause in enumerate(self._gather(mine)) if cause]
            self._others_know = True
            lacks_memory = all(cause[2] for cause in causes)  # Only then may all of them go on.
            if error is None or is_out_of_memory(error) != lacks_memory:
                rank, reason, _ = min(causes, key=lambda cause: cause[2])
                kind = torch.OutOfMemoryError if lacks_memory else RuntimeError
                raise kind(f"Rank {rank} failed, so every rank stops. {reason}")
        return totals[: len(numbers)]

    def _all_fail(self, store: Any) -> bool:
        wanted = -(-store.add(_FAILURES, 1) // self.size) * self.size
        deadline = time.monotonic() + _GRACE_SECONDS
        while (failed := store.add(_FAILURES, 0)) < wanted and time.monotonic() < deadline:
            time.sleep(0.01)
        return bool(failed >= wanted)

    def _gather(self, mine: Any) -> list[Any]:
        """Unlike `all_gather_object`, this does not depend on the current CUDA device."""
        octets = torch.frombuffer(bytearray(pickle.dumps(mine)), dtype=torch.uint8)
        sizes = torch.zeros(self.size, dtype=torch.long, device="cpu")
        sizes[self.rank] = len(octets)
        self._call(dist.all_reduce, sizes)
        received = bytearray(int(sizes.sum()))
        everyone = torch.frombuffer(received, dtype=torch.uint8)
        everyone.split(sizes.tolist())[self.rank].copy_(octets)
        self._call(dist.all_reduce, everyone)
        return [pickle.loads(received[end - size : end]) for size, end in _ends(sizes)]

    def _gather_rows(self, table: Tensor, group: Any) -> None:
        dist.all_gather(list(table), table[self.rank].clone(), group=group)

    def _call(self, collective: Any, tensor: Tensor, *arguments: Any) -> None:
        """Run a collective in place, by way of a device that the group's back end supports."""
        sent = tensor if tensor.device.type in self._device_types else tensor.to(self._device())
        try:
            collective(sent, *arguments, group=self.group)
        except RuntimeError as error:
            self._others_know = True  # A status check would only wait for the timeout again.
            raise LostRanks(
                "Lost contact with another rank: it was killed, or it did not make the same call. "
                "Restart every rank from the last checkpoint."
            ) from error
        if sent is not tensor:
            tensor.copy_(sent)

    def _device(self) -> torch.device:
        if self.model_device.type in self._device_types:
            return self.model_device
        if "cpu" in self._device_types:
            return torch.device("cpu")
        return self.group.bound_device_id or torch.device(self._device_types[0])

    def __reduce__(self) -> tuple[Any, ...]:
        if self.group is None:
            return Ranks, ()
        if self.group is dist.group.WORLD:
            return _world, ()
        raise TypeError("A process subgroup cannot be copied or pickled. Use state_dict().")


class LostRanks(RuntimeError):
    """The ranks can no longer communicate."""


def in_process_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def _world() -> Ranks:
    return Ranks(dist.group.WORLD)


def _ends(sizes: Tensor) -> Iterator[tuple[int, int]]:
    return zip(sizes.tolist(), sizes.cumsum(0).tolist(), strict=True)


def _buckets(tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    bucket: list[Tensor] = []
    filled = 0
    for tensor in tensors:
        is_alike = bucket and (tensor.dtype, tensor.device) == (bucket[0].dtype, bucket[0].device)
        if bucket and (filled + tensor.numel() > _BUCKET or not is_alike):
            yield bucket
            bucket, filled = [], 0
        bucket.append(tensor)
        filled += tensor.numel()
    if bucket:
        yield bucket
