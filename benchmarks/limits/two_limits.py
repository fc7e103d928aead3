"""Two targets at once, against Cooper with several dual learning rates.

Usage: python -m benchmarks.two_limits

The set-up is that of `benchmarks.target`. The kept images form two sets with a target each: those
of the first two classes, and those of the next three.
"""

import copy
import functools

import cooper
import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import head, row, spread
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import BATCH, Pair, Task, batches
from benchmarks.limits.target import SETUP, prepare
from benchmarks.move.rivals import train
from torch_stackelberg import Limit, StackelbergOptimizer

TARGETS = (0.3, 0.8)
DUAL_RATES = (0.001, 0.003, 0.01, 0.03)


def kept_sets(task: Task) -> list[Pair]:
    x, y = task.val
    return [(x[rows], y[rows]) for rows in (y < 2, y >= 2)]


def ours(model: nn.Module, task: Task, seed: int) -> None:
    pairs = enumerate(zip(kept_sets(task), TARGETS, strict=True))
    optimizer = StackelbergOptimizer(
        model,
        DataLoader(TensorDataset(*task.train), BATCH),
        limits={f"set {k}": Limit(data, target=target) for k, (data, target) in pairs},
        loss_fn=F.cross_entropy,
        total_steps=SETUP.steps,
        base=SETUP.optimizer(model, 0.5),
    )
    train(model, optimizer, SETUP, task.train, lambda x, y: F.cross_entropy(model(x), y), seed)


class Constrained(cooper.ConstrainedMinimizationProblem):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, multipliers = model, cooper.multipliers.DenseMultiplier(num_constraints=2)
        kind, formulation = cooper.ConstraintType.INEQUALITY, cooper.formulations.Lagrangian
        self.kept = cooper.Constraint(kind, formulation, multipliers)

    def compute_cmp_state(self, drawn: tuple[Pair, ...]) -> cooper.CMPState:
        loss, *kept = (F.cross_entropy(self.model(x), y) for x, y in drawn)
        state = cooper.ConstraintState(violation=torch.stack(kept) - torch.tensor(TARGETS))
        return cooper.CMPState(loss=loss, observed_constraints={self.kept: state})


def with_cooper(model: nn.Module, task: Task, seed: int, rate: float) -> None:
    problem, primal = Constrained(model), SETUP.optimizer(model, 0.5)
    dual = torch.optim.SGD(problem.dual_parameters(), rate, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    scheduler, streams = SETUP.scheduler(primal), (task.train, *kept_sets(task))
    for _, *drawn in zip(range(SETUP.steps), *(batches(x, seed) for x in streams), strict=False):
        optimizer.roll(compute_cmp_state_kwargs={"drawn": drawn})
        scheduler.step()


def outcome(recipe: functools.partial, seed: int) -> list[float]:
    pretrained, task = prepare(seed)
    recipe(model := copy.deepcopy(pretrained), task, seed)
    return [*(F.cross_entropy(model(x), y).item() for x, y in kept_sets(task)), task.score(model)]


if __name__ == "__main__":
    use_one_thread()
    recipes = {"ours": functools.partial(ours)}
    recipes |= {f"Cooper, {r}": functools.partial(with_cooper, rate=r) for r in DUAL_RATES}
    head("Two targets", [*(f"Loss, target {z}" for z in TARGETS), "Both met", "New task, %"])
    for name, recipe in recipes.items():
        runs = np.array([Store("two_limits").get([name, s], outcome, recipe, s) for s in range(3)])
        met = f"{(runs[:, :2] <= TARGETS).all(1).sum()} of {len(runs)}"
        row(name, spread(runs[:, 0], 3), spread(runs[:, 1], 3), met, spread(runs[:, 2], 2))
