"""What people do with a little trusted data when they have no special optimizer."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from benchmarks.common.tasks import Pair, Setup, Task, batches, outputs

FINE_TUNING_STEPS = (20, 50, 200)
FINE_TUNING_RATE = 0.25  # Of the base's learning rate.


def train(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    setup: Setup,
    data: Pair,
    loss: Callable[[Tensor, Tensor], Tensor],
    seed: int,
    after_step: Callable[[int], None] = lambda step: None,
) -> nn.Module:
    """The loop that every recipe shares, ours included."""
    scheduler = setup.scheduler(optimizer)
    for step, (x, y) in zip(range(1, setup.steps + 1), batches(data, seed), strict=False):
        optimizer.zero_grad()
        loss(x, y).backward()
        optimizer.step()
        scheduler.step()
        after_step(step)
    return model


def plain_family(task: Task, setup: Setup, seed: int) -> dict[str, float]:
    """Plain training, and the recipes that share its steps: early stopping and fine-tuning."""
    model = setup.build(task, seed)
    snapshots = []

    def remember(step: int) -> None:
        if step % 100 == 0:
            snapshots.append((task.score(model, task.val), step, copy.deepcopy(model)))

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return task.loss_fn(model(x), y)

    train(model, setup.optimizer(model), setup, task.train, loss, seed, remember)
    scores = {"plain": task.score(model), "early stopping": task.score(max(snapshots)[2])}
    return scores | fine_tuned(model, task, setup, seed)


def fine_tuned(model: nn.Module, task: Task, setup: Setup, seed: int) -> dict[str, float]:
    scores = {}
    optimizer = setup.optimizer(model, FINE_TUNING_RATE)
    for step, (x, y) in zip(range(1, 201), batches(task.val, seed), strict=False):
        optimizer.zero_grad()
        task.loss_fn(model(x), y).backward()
        optimizer.step()
        if step in FINE_TUNING_STEPS:
            scores[f"fine-tune {step}"] = task.score(model)
    return scores


def both_sets(task: Task, setup: Setup, seed: int) -> dict[str, float]:
    x, y = (torch.cat(parts) for parts in zip(task.train, task.val, strict=True))
    return {"both sets": task.score(plainly_trained(task, setup, seed, (x, y)))}


def replay(task: Task, setup: Setup, seed: int) -> dict[str, float]:
    model, trusted = setup.build(task, seed), batches(task.val, seed)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        val_x, val_y = next(trusted)
        return 0.1 * task.loss_fn(model(val_x), val_y) + task.loss_fn(model(x), y)

    train(model, setup.optimizer(model), setup, task.train, loss, seed)
    return {"replay": task.score(model)}


def reweight(task: Task, setup: Setup, seed: int) -> dict[str, float]:
    """Ren et al. (2018): weigh each example by how well its gradient agrees with a trusted one."""
    model, trusted = setup.build(task, seed), batches(task.val, seed)
    parameters = list(model.parameters())

    def loss(x: Tensor, y: Tensor) -> Tensor:
        val_x, val_y = next(trusted)
        wanted = torch.autograd.grad(task.loss_fn(model(val_x), val_y), parameters)
        losses = task.loss_fn(model(x), y, reduction="none").flatten()
        probe = torch.zeros_like(losses, requires_grad=True)
        gradient = torch.autograd.grad(losses, parameters, probe, create_graph=True)
        (agreement,) = torch.autograd.grad(gradient, probe, wanted, retain_graph=True)
        weights = agreement.clamp(min=0)
        return losses @ (weights / weights.sum().clamp(min=1e-12))

    train(model, setup.optimizer(model), setup, task.train, loss, seed)
    return {"reweight": task.score(model)}


def plainly_trained(task: Task, setup: Setup, seed: int, data: Pair | None = None) -> nn.Module:
    model = setup.build(task, seed)
    optimizer, data = setup.optimizer(model), data or task.train
    return train(model, optimizer, setup, data, lambda x, y: task.loss_fn(model(x), y), seed)


def cleanlab(task: Task, setup: Setup, seed: int) -> dict[str, float]:
    """Drop the labels that three-fold cross-validation doubts, and train on both sets.

    For a regression, its label quality scores pick a tenth of the examples.
    """
    from cleanlab.filter import find_label_issues
    from cleanlab.regression.rank import get_label_quality_scores

    (x, y), short = task.train, Setup(setup.model, setup.schedule, setup.steps // 3)
    folds = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed)) % 3
    models = [plainly_trained(task, short, seed, (x[folds != k], y[folds != k])) for k in range(3)]
    unseen = torch.stack([outputs(model, x) for model in models])[folds, torch.arange(len(x))]
    if y.is_floating_point():
        quality = get_label_quality_scores(y.flatten(), unseen.flatten(), method="residual")
        is_kept = torch.tensor(quality) > torch.tensor(quality).quantile(0.1)
    else:
        is_kept = ~torch.tensor(find_label_issues(y.numpy(), unseen.softmax(1).numpy(), n_jobs=1))
    data = torch.cat([x[is_kept], task.val[0]]), torch.cat([y[is_kept], task.val[1]])
    return {"cleanlab": task.score(plainly_trained(task, setup, seed, data))}


RIVALS = (plain_family, both_sets, replay, reweight)
