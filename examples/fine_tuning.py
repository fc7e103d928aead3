"""The rival: what one would try first with a trusted set, which is to go on training on it."""

from collections.abc import Iterator, Sequence

import torch
from launch import World
from torch import nn
from torch.utils.data import DataLoader
from training import shuffled, train_step


def fine_tune(
    model: nn.Module,
    trusted: DataLoader,
    lengths: Sequence[int],
    lr: float,
    seed: int,
    world: World,
) -> Iterator[int]:
    """Train `model` in place with a new AdamW at a quarter of `lr`, pausing after each length.

    The rate is constant, so the longest run passes through all the shorter ones.
    """
    optimizer = torch.optim.AdamW(model.parameters(), lr / 4, fused=True)
    batches = shuffled(trusted, range(max(lengths, default=0)), seed, world)
    for step, batch in enumerate(batches, 1):
        train_step(model, optimizer, batch)
        if step in lengths:
            with torch.random.fork_rng():  # What the caller does now must not change the dropout.
                yield step
