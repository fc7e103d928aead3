"""What an example needs in order to run alone and under torchrun alike."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
import torch.distributed as dist


@dataclass
class World:
    device: torch.device
    rank: int = 0
    size: int = 1

    def print(self, line: str) -> None:
        """Print once, however many ranks there are."""
        if self.rank == 0:
            print(line, flush=True)


@contextmanager
def launched(timeout: float = 120.0) -> Iterator[World]:
    """Join torchrun's group if there is one: over NCCL with a GPU per rank, else over gloo."""
    local_rank, local_size = int(os.getenv("LOCAL_RANK", 0)), int(os.getenv("LOCAL_WORLD_SIZE", 1))
    has_gpu = torch.cuda.device_count() >= local_size
    device = torch.device("cuda", local_rank) if has_gpu else torch.device("cpu")
    if has_gpu:
        torch.cuda.set_device(device)
    if "RANK" not in os.environ:
        yield World(device)
        return
    backend = "nccl" if has_gpu and dist.is_nccl_available() else "gloo"
    dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    try:
        yield World(device, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
