"""The move against fine-tuning, with losses that are not a single one of torch's criteria.

Usage: python -m benchmarks.losses
"""

import itertools

import numpy as np
import torch
from torch import nn

from benchmarks.common.markdown import table
from benchmarks.common.store import Store, cached_model, use_one_thread
from benchmarks.common.tasks import Pair, batches
from benchmarks.move.loss_problems import LOSS_PROBLEMS
from benchmarks.move.rivals import FINE_TUNING_STEPS
from torch_stackelberg import steer

SEEDS, SIZES = range(5), (40, 200)
RATE, STEPS = 5e-3, 600


def trained(name: str, seed: int, train: Pair) -> nn.Module:
    problem = LOSS_PROBLEMS[name]

    def fit() -> nn.Module:
        optimizer = torch.optim.AdamW((model := problem.model(seed)).parameters(), RATE, fused=True)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
        for batch in itertools.islice(batches(train, seed), STEPS):
            optimizer.zero_grad()
            problem.loss(model, batch).backward()
            optimizer.step()
            scheduler.step()
        return model

    return cached_model(f"{name} {seed}", problem.model(seed), fit)


def rivals(name: str, size: int, seed: int) -> dict[str, float]:
    """The test losses of plain training, and of fine-tuning at two rates."""
    problem = LOSS_PROBLEMS[name]
    train, val, test = problem.sets(seed, size)
    losses = {"plain": problem.loss(trained(name, seed, train), test).item()}
    for rate in (RATE, RATE / 4):
        model = trained(name, seed, train)
        optimizer = torch.optim.AdamW(model.parameters(), rate, fused=True)
        for step, batch in zip(range(1, 201), batches(val, seed), strict=False):
            optimizer.zero_grad()
            problem.loss(model, batch).backward()
            optimizer.step()
            if step in FINE_TUNING_STEPS:
                losses[f"{step} steps at {rate}"] = problem.loss(model, test).item()
    return losses


def ours(name: str, size: int, seed: int) -> float:
    problem = LOSS_PROBLEMS[name]
    train, val, test = problem.sets(seed, size)
    steer(model := trained(name, seed, train), val, batch_loss=problem.loss, train_data=train)
    return problem.loss(model, test).item()


def cells(name: str, size: int) -> list[str]:
    runs = [[name, size, seed] for seed in SEEDS]
    theirs = [list(Store("losses_rivals").get(run, rivals, *run).values()) for run in runs]
    plain, *tuned = np.mean(theirs, 0)
    mine = np.mean([Store("losses").get(run, ours, *run) for run in runs])
    return [*(f"{x:.3g}" for x in (plain, min(tuned), mine)), f"{mine / min(tuned):.2f}"]


if __name__ == "__main__":
    use_one_thread()
    for size in SIZES:
        rows = {name: cells(name, size) for name in LOSS_PROBLEMS}
        table(f"{size} trusted examples", ["Plain", "Best fine-tuning", "Ours", "Ratio"], rows)
