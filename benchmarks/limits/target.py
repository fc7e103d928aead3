"""A bound on the kept examples' own loss: one run with a target, a sweep of replay, and Cooper.

Usage: python -m benchmarks.target

An MLP learns the first five classes of Fashion-MNIST and is then fine-tuned on the other five. The
loss on 2,000 kept images of the first five must end under a target. The sweep's accuracy is
interpolated, in the logarithm of the kept loss, to the kept loss at which each other run ended.
"""

import copy
from collections.abc import Callable

import cooper
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import head, row, spread
from benchmarks.common.store import Store, cached_model, use_one_thread
from benchmarks.common.tasks import BATCH, Setup, Task, batches, fashion
from benchmarks.move.rivals import train
from torch_stackelberg import StackelbergOptimizer

TARGETS = (0.4, 0.8)
WEIGHTS = (0.06, 0.12, 0.25, 0.5, 0.7, 1.0)
DUAL_RATES = (0.001, 0.01)
SETUP = Setup("mlp", "cosine", 1000)


def prepare(seed: int) -> tuple[nn.Module, Task]:
    """The pretrained model, and the new task with the kept images as its validation set."""
    (x, y), (test_x, test_y) = fashion(True), fashion(False)
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    old, new = order[y[order] < 5], order[y[order] >= 5]
    kept, old = old[:2000], old[2000:]
    task = Task((x[new], y[new]), (x[kept], y[kept]), (test_x[test_y >= 5], test_y[test_y >= 5]))
    model = SETUP.build(task, seed)

    def pretrained() -> nn.Module:
        base, data = SETUP.optimizer(model), (x[old], y[old])
        return train(model, base, SETUP, data, lambda x, y: F.cross_entropy(model(x), y), seed)

    return cached_model(f"target {seed}", model, pretrained), task


def with_target(
    model: nn.Module, task: Task, seed: int, target: float | None, plan_every: int | None = None
) -> None:
    optimizer = SETUP.optimizer(model, 0.5)
    if target is not None:
        data = DataLoader(TensorDataset(*task.train), BATCH), task.val
        options = {"loss_fn": F.cross_entropy, "total_steps": SETUP.steps, "target": target}
        optimizer = StackelbergOptimizer(
            model, *data, base=optimizer, plan_every=plan_every, **options
        )
    train(model, optimizer, SETUP, task.train, lambda x, y: F.cross_entropy(model(x), y), seed)


def with_replay(model: nn.Module, task: Task, seed: int, weight: float) -> None:
    kept = batches(task.val, seed)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        kept_x, kept_y = next(kept)
        return F.cross_entropy(model(x), y) + weight * F.cross_entropy(model(kept_x), kept_y)

    train(model, SETUP.optimizer(model, 0.5), SETUP, task.train, loss, seed)


class Constrained(cooper.ConstrainedMinimizationProblem):
    def __init__(self, model: nn.Module, target: float) -> None:
        super().__init__()
        self.model, self.target = model, target
        self.kept = cooper.Constraint(
            cooper.ConstraintType.INEQUALITY,
            cooper.formulations.Lagrangian,
            cooper.multipliers.DenseMultiplier(num_constraints=1),
        )

    def compute_cmp_state(self, new: tuple, kept: tuple) -> cooper.CMPState:
        loss, kept_loss = (F.cross_entropy(self.model(x), y) for x, y in (new, kept))
        state = cooper.ConstraintState(violation=kept_loss - self.target)
        return cooper.CMPState(loss=loss, observed_constraints={self.kept: state})


def with_cooper(model: nn.Module, task: Task, seed: int, target: float, rate: float) -> None:
    problem, primal = Constrained(model, target), SETUP.optimizer(model, 0.5)
    dual = torch.optim.SGD(problem.dual_parameters(), rate, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    scheduler = SETUP.scheduler(primal)
    for _, new, kept in zip(
        range(SETUP.steps), batches(task.train, seed), batches(task.val, seed), strict=False
    ):
        optimizer.roll(compute_cmp_state_kwargs={"new": new, "kept": kept})
        scheduler.step()


def compare(seed: int) -> dict[str, tuple[float, float, float]]:
    """Each run's kept loss, its accuracy, and that of the sweep at the same kept loss."""
    pretrained, task = prepare(seed)
    runs = {"plain": (with_target, None), "ours, target 100 (slack)": (with_target, 100.0)}
    runs |= {f"replay, weight {weight}": (with_replay, weight) for weight in WEIGHTS}
    for z in TARGETS:
        runs[f"ours, target {z}"] = (with_target, z)
        runs[f"ours, target {z}, looking ahead at every push"] = (with_target, z, 1)
        runs |= {f"Cooper, target {z}, dual rate {r}": (with_cooper, z, r) for r in DUAL_RATES}

    def outcome(recipe: Callable[..., None], *arguments: float) -> list[float]:
        recipe(model := copy.deepcopy(pretrained), task, seed, *arguments)
        return [F.cross_entropy(model(task.val[0]), task.val[1]).item(), task.score(model)]

    store = Store("target")
    results = {name: store.get([name, seed], outcome, *run) for name, run in runs.items()}
    losses, scores = np.array(sorted(r for name, r in results.items() if "replay" in name)).T
    return {
        name: (loss, score, np.interp(np.log(loss), np.log(losses), scores, np.nan, np.nan))
        for name, (loss, score) in results.items()
    }


if __name__ == "__main__":
    use_one_thread()
    seeds = [compare(seed) for seed in range(3)]
    head("Target", ["Kept loss", "Highest", "New task, %", "Against the sweep"])
    for name in seeds[0]:
        loss, score, sweep = np.array([results[name] for results in seeds]).T
        gap = "" if "replay" in name or np.isnan(sweep).any() else spread(score - sweep, 2, "+")
        row(name, spread(loss, 3), f"{loss.max():.3f}", spread(score, 2), gap)
