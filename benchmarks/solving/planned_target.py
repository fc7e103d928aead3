"""What looking ahead changes under a binding target, at an equal loss on the kept examples.

Usage: python -m benchmarks.planned_target

The task is that of `benchmarks.target`. The accuracy of runs without a look-ahead is interpolated,
in the logarithm of the kept loss, to the kept loss at which each run with one ended.
"""

import copy
import time
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import head, row, spread
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import BATCH, Setup
from benchmarks.limits.target import prepare
from benchmarks.move.rivals import train
from torch_stackelberg import StackelbergOptimizer

SETUP, SEEDS = Setup("mlp", "cosine", 400), range(3)
TARGET, PLAIN_TARGETS = 0.6, (0.5, 0.6, 0.7)
BASES = {
    "SGD": lambda weights: torch.optim.SGD(weights, 0.05),
    "AdamW": lambda weights: torch.optim.AdamW(weights, 1e-3, fused=True),
}
VARIANTS: dict[str, dict[str, Any]] = {
    "Algorithm 1, 2 slices, every 4 steps": {"plan_every": 4},
    "Algorithm 2, 4 slices, every 12 steps": {
        "algorithm": "intermediate",
        "slices": 4,
        "plan_every": 12,
    },
}


def run(base: str, seed: int, target: float, options: dict[str, Any]) -> list[float]:
    """The kept loss, the accuracy, the seconds, and the share of steps with planned rows."""
    model, task = copy.deepcopy(prepare(seed))
    began, planned = time.process_time(), []
    optimizer = StackelbergOptimizer(
        model,
        DataLoader(TensorDataset(*task.train), BATCH),
        task.val,
        base=BASES[base](model.parameters()),
        loss_fn=F.cross_entropy,
        total_steps=SETUP.steps,
        target=target,
        **options,
    )

    def note(step: int) -> None:
        planned.append(optimizer._planner.progress.window > 0)

    train(
        model, optimizer, SETUP, task.train, lambda x, y: F.cross_entropy(model(x), y), seed, note
    )
    seconds = time.process_time() - began
    return [optimizer.report().val_loss, task.score(model), seconds, float(np.mean(planned))]


def compare(base: str, seed: int, name: str) -> list[float]:
    store = Store("planned_target")
    plain = [store.get([base, seed, z], run, base, seed, z, {}) for z in PLAIN_TARGETS]
    losses, scores, times, _ = np.array(sorted(plain)).T
    loss, score, seconds, share = store.get(
        [base, seed, name], run, base, seed, TARGET, VARIANTS[name]
    )
    expected = np.interp(np.log(loss), np.log(losses), scores, np.nan, np.nan)
    return [score - expected, share, seconds / times.mean()]


if __name__ == "__main__":
    use_one_thread()
    head("Looking ahead", ["Base", "Change of the accuracy", "Steps simulated", "Time ratio"])
    for name in VARIANTS:
        for base in BASES:
            gap, share, ratio = np.array([compare(base, seed, name) for seed in SEEDS]).T
            row(name, base, spread(gap, 2, "+"), f"{share.mean():.0%}", f"{ratio.mean():.1f}")
