"""The processes that share a computation. Only this module calls `torch.distributed`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_MESSAGE_BYTES = 512


class Ranks:
    """A process group, or this process alone, for which every collective is the identity.

    Collectives belong inside `together()`. Each begins with a one-number roll call, and a rank
    that has failed answers its peers' next roll call, so that all of them raise.
    """

    def __init__(self, group: Any, device: torch.device) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                f"process_group={group!r} is not a process group that this rank belongs to. "
                "Pass torch.distributed.group.WORLD, or a result of new_group()."
            )
        self.group: Any = group
        self.device = device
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
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device=self.device)).tolist()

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
                self._roll_call(error)
            raise
        self._roll_call()

    def _roll_call(self, error: BaseException | None = None) -> None:
        failures = torch.tensor([float(error is not None)], device=self.device)
        self._call(dist.all_reduce, failures)
        if not failures.item():
            return
        text = b"" if error is None else f"{type(error).__name__}: {error}".encode()
        padded = text[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0")
        mine = torch.tensor(list(padded), dtype=torch.uint8, device=self.device)
        everyone = [torch.empty_like(mine) for _ in range(self.size)]
        self._call(dist.all_gather, everyone, mine)
        self._peers_know = True
        if error is None:
            rank, cause = next((rank, row) for rank, row in enumerate(everyone) if row.any())
            reason = bytes(cause.tolist()).rstrip(b"\0").decode(errors="replace")
            raise RuntimeError(f"Rank {rank} failed, so every rank stops. {reason}")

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
