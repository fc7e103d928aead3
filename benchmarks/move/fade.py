"""What the fade of a constant learning rate gains on converged runs, and costs on others.

Usage: python -m benchmarks.move.fade
"""

import contextlib
from unittest import mock

import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import spread, table
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import BATCH, Setup, Task, load_task
from benchmarks.move.rivals import train
from torch_stackelberg import StackelbergOptimizer
from torch_stackelberg._optimizer.fade import Fade

SEEDS = range(10, 13)
# The task, the steps, and the learning rate as a share of the set-up's
RUNS = {
    "200 clusters, 200 steps at 1e-4": ("clusters", 200, 0.05),
    "clean, 200 steps at 2e-5": ("clean", 200, 0.01),
    "clean, 200 steps at 2e-4": ("clean", 200, 0.1),
    "clean, 1,500 steps at 2e-3": ("clean", 1500, 1.0),
    "noise, 1,500 steps at 2e-3": ("noise", 1500, 1.0),
}
FADES = {"never": False, "always": True, "default": None}


def clusters(seed: int) -> Task:
    torch.manual_seed(seed)
    means = 1.5 * torch.randn(200, 20)
    labels = (torch.randint(200, (count,)) for count in (8000, 500, 4000))
    return Task(*((means[y] + torch.randn(len(y), 20), y) for y in labels))


def score(name: str, steps: int, scale: float, seed: int, fade: str) -> float:
    task = clusters(seed) if name == "clusters" else load_task(name, seed)
    setup = Setup("mlp", "constant", steps)
    optimizer = setup.optimizer(model := setup.build(task, seed), scale)
    if fade != "plain":
        loader = DataLoader(TensorDataset(*task.train), BATCH, True)
        options = {"loss_fn": task.loss_fn, "total_steps": steps, "base": optimizer}
        optimizer = StackelbergOptimizer(model, loader, task.val, **options)
    with contextlib.ExitStack() as patches:
        if (has_settled := FADES.get(fade)) is not None:
            patches.enter_context(mock.patch.object(Fade, "_has_settled", return_value=has_settled))
        train(model, optimizer, setup, task.train, lambda x, y: task.loss_fn(model(x), y), seed)
    return task.score(model)


def scores(run: tuple[str, int, float], fade: str) -> np.ndarray:
    keys = ([*run, seed, fade] for seed in SEEDS)
    return np.array([Store("fade").get(key, score, *key) for key in keys])


if __name__ == "__main__":
    use_one_thread()
    rows = {}
    for title, run in RUNS.items():
        plain = scores(run, "plain")
        changes = (spread(scores(run, fade) - plain, 1, "+") for fade in FADES)
        rows[title] = [f"{plain.mean():.1f}", *changes]
    table("Change in accuracy from plain training, by fade", ["Plain", *FADES], rows)
