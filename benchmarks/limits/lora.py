"""`max_rise` in short LoRA runs of distilgpt2, against sweeps of replay and of distillation.

Usage: python -m benchmarks.lora

A rival adds one kept example to each batch of four. In every run the learning rate falls linearly
to 0. The best rival is chosen for each seed in hindsight, among the runs that kept the limit on
unseen text.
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

LIMITS, SEEDS = (0.05, 0.2), range(3)
WEIGHTS = {  # By the length of the run. A weight of 0 is plain training.
    60: {"replay": (0.0, 0.06, 0.12, 0.25), "distillation": (0.12, 0.5)},
    300: {"replay": (0.03, 0.12), "distillation": (0.12,)},
}
RIVALS = {
    steps: [(name if weight else "plain", weight) for name in own for weight in own[name]]
    for steps, own in WEIGHTS.items()
}
Point = list[float]  # The unseen rise, the loss on new text, and the time over plain training's
LossOf = Callable[[nn.Module, Tensor, Tensor], Tensor]
_PACED = 10  # One step in so many is also taken by plain training, whose time it measures.


@functools.lru_cache(1)
def load(seed: int) -> tuple[TaskPair, float]:
    pair = lora(seed)
    return pair, pair.loss(pair.model, pair.old_test)


def plain_loss(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return token_loss(model(x), y)


def train(seed: int, steps: int, loss_of: LossOf, limit: float | None = None) -> Point:
    pair, start = load(seed)
    model, twin = (copy.deepcopy(pair.model).train() for _ in range(2))
    task, plain_seconds = pair.new, 0.0
    torch.manual_seed(seed)
    began, optimizer, plain = time.process_time(), pair.base(model), pair.base(twin)
    if limit is not None:
        data = DataLoader(TensorDataset(*task.train), pair.batch), task.val
        options = {"loss_fn": token_loss, "total_steps": steps, "max_rise": limit}
        optimizer = StackelbergOptimizer(model, *data, base=optimizer, **options)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for step, (x, y) in enumerate(itertools.islice(batches(task.train, seed, pair.batch), steps)):
        optimizer.zero_grad()
        loss_of(model, x, y).backward()
        optimizer.step()
        scheduler.step()
        if step % _PACED == _PACED // 2:
            plain_seconds -= time.process_time()
            plain.zero_grad()
            plain_loss(twin, x, y).backward()
            plain.step()
            plain_seconds += time.process_time()
    ratio = (time.process_time() - began - plain_seconds) / (_PACED * plain_seconds)
    return [pair.loss(model, pair.old_test) - start, pair.loss(model, task.test), ratio]


def rival(seed: int, steps: int, name: str, weight: float) -> Point:
    """Distillation computes the starting model's outputs beforehand, which is not timed."""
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

    return train(seed, steps, loss_of if weight else plain_loss)


def rivals(seed: int, steps: int) -> list[Point]:
    store = Store("lora")
    return [store.get([*run, steps, seed], rival, seed, steps, *run) for run in RIVALS[steps]]


def ours(seed: int, steps: int) -> list[Point]:
    return [
        Store("lora").get(["ours", limit, steps, seed], train, seed, steps, plain_loss, limit)
        for limit in LIMITS
    ]


def print_table(steps: int, found: np.ndarray) -> None:
    """`found` has a point for each method and seed."""
    header = ["Unseen rise", "Loss on the new text", "Time", "Over the limit", "Behind the best"]
    head(f"{steps} steps", header)
    theirs = found[: len(RIVALS[steps])]
    names = [f"{name}, weight {weight}" if weight else name for name, weight in RIVALS[steps]]
    names += [f"max_rise={limit}" for limit in LIMITS]
    for name, limit, points in zip(names, [None] * len(theirs) + [*LIMITS], found, strict=True):
        rise, loss, ratio = points.T
        cells = [spread(rise, 3, "+"), spread(loss, 3), spread(ratio, 2), "", ""]
        if limit is not None:
            best = np.where(theirs[..., 0] <= limit, theirs[..., 1], np.inf).min(0)
            cells[3:] = f"{(rise > limit).sum()} of {len(rise)}", spread(loss - best, 3, "+")
        row(name, *cells)


if __name__ == "__main__":
    use_one_thread()
    for steps in RIVALS:
        found = np.array([rivals(seed, steps) + ours(seed, steps) for seed in SEEDS])
        print_table(steps, found.swapaxes(0, 1))
