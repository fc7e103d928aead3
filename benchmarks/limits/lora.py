"""`max_rise` in short LoRA runs of distilgpt2, against sweeps of replay and of distillation.

Usage: python -m benchmarks.lora

A rival adds one kept example to each batch of four. The learning rate is constant, so a rival's
short run is the first part of its long one. The best rival is chosen for each seed in hindsight,
among the runs that kept the limit on unseen text. Plain training counts as one of them.
"""

import copy
import functools
import itertools
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import head, row, spread
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import batches
from benchmarks.limits.task_pairs import TaskPair, token_loss
from benchmarks.limits.text_pairs import lora
from torch_stackelberg import StackelbergOptimizer

LENGTHS, LIMITS, SEEDS = (60, 300), (0.05, 0.3), range(3)
RIVALS = [("plain", 0.0), ("replay", 0.08), ("replay", 0.25)]
RIVALS += [("distillation", 0.25), ("distillation", 1.0)]
Point = list[float]  # The unseen rise, the loss on new text, and the CPU seconds


@functools.lru_cache(1)
def load(seed: int) -> tuple[TaskPair, float]:
    pair = lora(seed)
    return pair, pair.loss(pair.model, pair.old_test)


def train(
    seed: int,
    loss_of: Callable[[nn.Module, Tensor, Tensor], Tensor],
    lengths: tuple[int, ...],
    limit: float | None = None,
) -> list[Point]:
    """One point after each of these numbers of steps."""
    pair, start = load(seed)
    model, task, points, seconds = copy.deepcopy(pair.model).train(), pair.new, [], 0.0
    torch.manual_seed(seed)
    began, optimizer = time.process_time(), pair.base(model)
    if limit is not None:
        data = DataLoader(TensorDataset(*task.train), pair.batch), task.val
        optimizer = StackelbergOptimizer(
            model,
            *data,
            loss_fn=token_loss,
            total_steps=lengths[-1],
            base=optimizer,
            max_rise=limit,
        )
    drawn = itertools.islice(batches(task.train, seed, pair.batch), lengths[-1])
    for step, (x, y) in enumerate(drawn, start=1):
        optimizer.zero_grad()
        loss_of(model.train(), x, y).backward()
        optimizer.step()
        if step in lengths:
            seconds += time.process_time() - began
            rise, loss = pair.loss(model, pair.old_test) - start, pair.loss(model, task.test)
            points.append([rise, loss, seconds])
            began = time.process_time()
    return points


def plain_loss(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return token_loss(model(x), y)


def rival(seed: int, name: str, weight: float) -> list[Point]:
    """Distillation computes the starting model's outputs once for each kept example."""
    pair = load(seed)[0]
    inputs, targets = pair.new.val
    if name == "distillation":
        with torch.no_grad():
            targets = torch.cat([pair.model.eval()(x).softmax(-1) for x in inputs.split(16)])
    kept = batches((inputs, targets), seed, 1)

    def loss_of(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
        kept_x, kept_y = next(kept)
        new, old = model(torch.cat([x, kept_x])).split(len(x))
        return token_loss(new, y) + weight * token_loss(old, kept_y)

    return train(seed, loss_of if weight else plain_loss, LENGTHS)


def rivals(seed: int) -> list[list[Point]]:
    return [Store("lora").get([*run, seed], rival, seed, *run) for run in RIVALS]


def ours(seed: int) -> list[list[Point]]:
    def point(limit: float, steps: int) -> Point:
        return Store("lora").get(
            ["ours", limit, steps, seed], train, seed, plain_loss, (steps,), limit
        )[0]

    return [[point(limit, steps) for steps in LENGTHS] for limit in LIMITS]


def print_table(steps: int, found: np.ndarray) -> None:
    """`found` has a point for each method and seed."""
    header = [
        "Unseen rise",
        "Loss on the new text",
        "Time",
        "Runs over the limit",
        "Behind the best rival",
    ]
    head(f"{steps} steps", header)
    theirs = found[: len(RIVALS)]
    names = [f"{name}, weight {weight}" if weight else name for name, weight in RIVALS]
    names += [f"max_rise={limit}" for limit in LIMITS]
    for name, limit, points in zip(names, [None] * len(RIVALS) + [*LIMITS], found, strict=True):
        rise, loss, seconds = points.T
        cells = [spread(rise, 3, "+"), spread(loss, 3), (seconds / found[0, :, 2]).mean(), "", ""]
        if limit is not None:
            best = np.where(theirs[..., 0] <= limit, theirs[..., 1], np.inf).min(0)
            cells[3:] = f"{(rise > limit).sum()} of {len(rise)}", spread(loss - best, 3, "+")
        row(name, *cells)


if __name__ == "__main__":
    use_one_thread()
    results = np.array([rivals(seed) + ours(seed) for seed in SEEDS]).transpose(2, 1, 0, 3)
    for steps, found in zip(LENGTHS, results, strict=True):
        print_table(steps, found)
