"""The optimizer against fine-tuning and others, on five sets that nobody spoilt on purpose.

Usage: python -m benchmarks.real FOLDER [defaults]

With `defaults`, it compares candidates for the move's constants, on seeds of their own.
"""

import copy
import itertools
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import spread, table
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import BATCH, Setup, Task, outputs
from benchmarks.move.real_sets import SETS, load_real
from benchmarks.move.rivals import (
    FINE_TUNING_STEPS,
    cleanlab,
    fine_tuned,
    plainly_trained,
    replay,
    train,
)
from torch_stackelberg import StackelbergOptimizer, steer
from torch_stackelberg._move import cross_validation

SETUP = Setup("mlp", "cosine", 1500)
SEEDS, TUNING_SEEDS = range(5), range(100, 104)
FINE_TUNING = ("plain", *(f"fine-tune {steps}" for steps in FINE_TUNING_STEPS))
CONSTANTS = ("_FIRST_STEPS", "_STEP", "_STRETCH")
CANDIDATES = list(itertools.product((16, 24), (0.35, 0.5), (1.0, 1.2)))


def optimized(task: Task, seed: int, **options: Any) -> tuple[nn.Module, StackelbergOptimizer]:
    model, loader = SETUP.build(task, seed), DataLoader(TensorDataset(*task.train), BATCH, True)
    options = {"total_steps": SETUP.steps, "base": SETUP.optimizer(model), **options}
    optimizer = StackelbergOptimizer(model, loader, task.val, loss_fn=task.loss_fn, **options)
    train(model, optimizer, SETUP, task.train, lambda x, y: task.loss_fn(model(x), y), seed)
    return model, optimizer


def ours(task: Task, seed: int) -> dict[str, float]:
    model, optimizer = optimized(task, seed)
    report, (x, y) = optimizer.report(), task.test
    steered = plainly_trained(task, SETUP, seed)
    steer(steered, task.val, loss_fn=task.loss_fn)
    return {
        "steer": task.score(steered),
        "ours, alpha=0": task.score(optimized(task, seed, alpha=0)[0]),
        "ours": task.score(model),
        "trust": report.trust,
        "val_loss": report.val_loss,
        "held_out_loss": report.held_out_loss,
        "test loss": float(task.loss_fn(outputs(model, x), y)),
    }


def rivals(task: Task, seed: int) -> dict[str, float]:
    model = plainly_trained(task, SETUP, seed)
    scores = {"plain": task.score(model)} | fine_tuned(model, task, SETUP, seed)
    return scores | replay(task, SETUP, seed) | cleanlab(task, SETUP, seed)


def candidates(task: Task, seed: int) -> list[float]:
    trained, scores = optimized(task, seed, total_steps=SETUP.steps + 1), []
    for values in CANDIDATES:
        model, optimizer = copy.deepcopy(trained)
        with mock.patch.multiple(cross_validation, **dict(zip(CONSTANTS, values, strict=True))):
            optimizer.finish()
        scores.append(task.score(model))
    return scores


def results(folder: Path, recipe: Any, seeds: range) -> list[list[Any]]:
    """By set and seed."""
    store, name = Store("real"), recipe.__name__
    return [
        [store.get([name, data, s], recipe, load_real(folder, data, s), s) for s in seeds]
        for data in SETS
    ]


def compare(folder: Path) -> None:
    grids = {}
    for runs in (results(folder, recipe, SEEDS) for recipe in (rivals, ours)):
        grids |= {name: np.array([[r[name] for r in row] for row in runs]) for name in runs[0][0]}
    figures = {k: grids.pop(k) for k in ("trust", "val_loss", "held_out_loss", "test loss")}
    tuned = np.stack([grids[name] for name in FINE_TUNING])
    best = tuned[tuned.mean(2).argmax(0), range(len(SETS))]
    grids |= {"best fine-tuning, in hindsight": best, "ours, ahead of it": grids["ours"] - best}
    rows = {name: [*map(spread, grid), spread(grid.mean(0), 2)] for name, grid in grids.items()}
    table("Test accuracy or R², %", [*SETS, "mean"], rows)
    table("The report", list(SETS), {name: grid.mean(1).tolist() for name, grid in figures.items()})


def choose(folder: Path) -> None:
    scores = np.array(results(folder, candidates, TUNING_SEEDS)).mean(1)
    used = CANDIDATES.index(tuple(getattr(cross_validation, name) for name in CONSTANTS))
    rows = {}
    for k, name in enumerate(SETS):
        chosen = np.delete(scores, k, 0).mean(0).argmax()
        rows[name] = [CANDIDATES[chosen], scores[k, chosen], scores[k, used], scores[k].max()]
    header = ["Chosen without it", "Its score then", "At the defaults", "At its own best"]
    table("One set left out", header, rows)
    table("Candidates", [*SETS, "mean"], {
        str(values): [*column, column.mean()]
        for values, column in zip(CANDIDATES, scores.T, strict=True)
    })  # fmt: skip


if __name__ == "__main__":
    use_one_thread()
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    (choose if "defaults" in sys.argv[2:] else compare)(Path(sys.argv[1]))
