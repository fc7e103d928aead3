"""Moves batches to an accelerator many at a time, since the host waits for every transfer."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .batches import Batch, is_dense, leaves, map_leaves

_MOST_BYTES, _MOST_DRAWS = 2**24, 64  # In one transfer


def prefetched(draws: Iterable[list[Batch]], device: torch.device | None) -> Iterator[list[Batch]]:
    """The same lists of batches, read ahead and moved to `device` if that is an accelerator."""
    remaining = iter(draws)
    while moved := next_transfer(remaining, device):
        yield from moved


def next_transfer(draws: Iterator[list[Batch]], device: torch.device | None) -> list[list[Batch]]:
    """As many of the next draws as go into one transfer. On the CPU that is a single one."""
    if device is None or device.type == "cpu":
        return list(itertools.islice(draws, 1))
    waiting, nbytes = [], 0
    for draw in itertools.islice(draws, _MOST_DRAWS):
        waiting.append(draw)
        if (nbytes := nbytes + sum(batch.nbytes for batch in draw)) >= _MOST_BYTES:
            break
    return _moved_together(waiting, device)


def to_cpu(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors on the CPU, in one transfer. Real numbers arrive in single precision."""
    if not tensors:
        return []
    joined = torch.cat([t.detach().flatten().to(tensors[0].device, torch.float32) for t in tensors])
    pieces = zip(joined.cpu().split([t.numel() for t in tensors]), tensors, strict=True)
    return [(x if t.is_floating_point() else x.to(t.dtype)).view(t.shape) for x, t in pieces]


def _moved_together(draws: list[list[Batch]], device: torch.device) -> list[list[Batch]]:
    """Join the tensors of each type, move them in one transfer, and split them again."""
    by_type = collections.defaultdict(list)
    for leaf in leaves([batch.content for draw in draws for batch in draw]):
        if is_dense(leaf) and leaf.is_cpu:
            by_type[leaf.dtype].append(leaf)
    moved: dict[int, Tensor] = {}
    for tensors in by_type.values():
        joined = torch.cat([tensor.flatten() for tensor in tensors]).to(device)
        pieces = joined.split([tensor.numel() for tensor in tensors])
        moved |= {
            id(t): piece.view(t.shape).clone() for t, piece in zip(tensors, pieces, strict=True)
        }

    def replaced(batch: Batch) -> Batch:
        content: Any = map_leaves(lambda leaf: moved.get(id(leaf), leaf), batch.content)
        return dataclasses.replace(batch, content=content)

    return [list(map(replaced, draw)) for draw in draws]
