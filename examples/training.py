"""The parts of a classifier's training loop that the image and text examples have in common."""

import math
from collections.abc import Iterator, Sized
from dataclasses import dataclass
from typing import cast

import torch
import torch.nn.functional as F
from launch import World
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.utils.data import DataLoader


def batch_rows(count: int, size: int, steps: range, seed: int, world: World) -> Iterator[list[int]]:
    """This rank's rows for each step. They depend on the step alone, so a run can resume."""
    if size < world.size:
        raise ValueError(
            f"a batch of {size} cannot be shared by {world.size} ranks. Raise batch_size."
        )
    copies = math.ceil(2 * world.size / count)  # Even of a tiny set, BatchNorm needs two per rank.
    for step in steps:
        epoch, place = divmod(step, max(count // size, 1))
        if place == 0 or step == steps.start:
            generator = torch.Generator().manual_seed(seed * 10**6 + epoch)
            order = torch.randperm(count, generator=generator).repeat(copies)
        yield order[place * size :][:size][world.rank :: world.size].tolist()


def shuffled(
    data: DataLoader, steps: range, seed: int, world: World, workers: int = 0
) -> DataLoader:
    """This rank's part of one batch of `data` for each step, in the order of `batch_rows`."""
    count, size = len(cast(Sized, data.dataset)), cast(int, data.batch_size)
    rows = batch_rows(count, size, steps, seed, world)
    return DataLoader(
        data.dataset, batch_sampler=rows, collate_fn=data.collate_fn, num_workers=workers
    )


def train_step(model: nn.Module, optimizer: torch.optim.Optimizer, batch: list[Tensor]) -> Tensor:
    """The same step for plain AdamW and for StackelbergOptimizer."""
    x, y = (tensor.to(_device(model)) for tensor in batch)
    optimizer.zero_grad()
    loss = F.cross_entropy(model(x), y)
    loss.backward()
    optimizer.step()
    return loss.detach()


@dataclass
class Scores:
    """One entry per example."""

    losses: Tensor
    predictions: Tensor
    labels: Tensor

    @property
    def accuracy(self) -> float:
        return float((self.predictions == self.labels).float().mean())


@torch.no_grad()
def evaluate(model: nn.Module, data: DataLoader) -> Scores:
    """A sharded model communicates in every forward pass, so all ranks have to call this."""
    model.eval()
    parts = []
    for x, y in data:
        logits = model(x.to(_device(model))).cpu()
        parts.append((F.cross_entropy(logits, y, reduction="none"), logits.argmax(1), y))
    model.train()
    if isinstance(model, FSDPModule):
        model.reshard()  # Without a backward pass, the root would keep its gathered weights.
    return Scores(*map(torch.cat, zip(*parts, strict=True)))


def _device(model: nn.Module) -> torch.device:
    return next(model.parameters()).device
