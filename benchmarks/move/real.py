"""The move against fine-tuning, and its report against the truth, on 13 real sets.

Usage: python -m benchmarks.real FOLDER [optimizer] [SIZE ...]

By default it steers cached models that were trained plainly, so a new idea for the move costs
minutes. With `optimizer`, each run is a whole training with `StackelbergOptimizer`.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import spread, table
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import BATCH, Task, outputs
from benchmarks.move.real_problems import CNN, DRAWS, Problem, best_in_hindsight, problems
from benchmarks.move.rivals import train
from torch_stackelberg import Report, StackelbergOptimizer, steer

Run = dict[str, Any]


def accuracy(z: Tensor, y: Tensor) -> float:
    return float((z.argmax(1) == y if y.ndim == 1 else (z > 0) == y).float().mean())


def absolute_error(z: Tensor, y: Tensor) -> float:
    return float((z - y).abs().mean())


def macro_f1(z: Tensor, y: Tensor) -> float:
    """Over the classes or tags that occur or are predicted, as scikit-learn has it for classes."""
    classes = torch.arange(z.shape[1])
    said, true = (
        (z.argmax(1)[:, None] == classes, y[:, None] == classes) if y.ndim == 1 else (z > 0, y > 0)
    )
    return float((2 * (said & true).sum(0) / (said.sum(0) + true.sum(0))).nanmean())


def moved(problem: Problem, task: Task, is_whole: bool, metric: Any) -> tuple[nn.Module, Report]:
    options = {"loss_fn": task.loss_fn, "metric": metric}
    if not is_whole:
        model = problem.plain_model(task)
        return model, steer(model, task.val, train_data=task.train, **options)
    setup, seed = problem.setup, problem.model_seed
    model, loader = setup.build(task, seed), DataLoader(TensorDataset(*task.train), BATCH, True)
    options |= {"total_steps": setup.steps, "base": setup.optimizer(model)}
    optimizer = StackelbergOptimizer(model, loader, task.val, **options)
    train(model, optimizer, setup, task.train, lambda x, y: task.loss_fn(model(x), y), seed)
    return model, optimizer.report()


def ours(problem: Problem, is_whole: bool, has_metric: bool) -> Run:
    """The test score, and for each metric its test figures with the report's intervals for them."""
    task = problem.task()
    model, report = moved(problem, task, is_whole, macro_f1 if has_metric else None)
    before, after = (outputs(x, task.test[0]) for x in (problem.plain_model(task), model))
    run: Run = {"score": task.score(model), "examples": len(report.predictions.rows)}
    is_regression = task.loss_fn is nn.functional.mse_loss
    for metric in [absolute_error] if is_regression else [accuracy, macro_f1]:
        found, value = report.compare(metric), metric(after, task.test[1])
        run[metric.__name__] = {
            "value": [value, found.after.low, found.after.high],
            "gain": [value - metric(before, task.test[1]), found.gain.low, found.gain.high],
        }
    return run


def runs_of(row: list[Problem], is_whole: bool, has_metric: bool = False) -> list[Run]:
    options = is_whole, has_metric
    return [Store("real").get([*problem.key, *options], ours, problem, *options) for problem in row]


def print_leads(rows: list[list[Problem]], is_whole: bool) -> None:
    cells, leads = {}, []
    for row in rows:
        score = np.array([run["score"] for run in runs_of(row, is_whole)])
        plain, best = np.mean([p.rivals()["plain"] for p in row]), best_in_hindsight(row)
        means = (f"{x:.1f}" for x in (plain, best.mean(), score.mean()))
        cells[row[0].name] = [*means, spread(score - best, 1, "+")]
        leads += [score - best] * (row[0].name != CNN)
    cells["mean of the MLPs"] = ["", "", "", spread(np.mean(leads, 0), 2, "+")]
    table(
        f"{rows[0][0].size} trusted examples", ["Plain", "Best in hindsight", "Ours", "Lead"], cells
    )


def print_coverage(runs: list[Run]) -> None:
    cells = {}
    for name in ("accuracy", "absolute_error", "macro_f1"):
        own = [run for run in runs if name in run]
        value, gain = (np.array([run[name][key] for run in own]).T for key in ("value", "gain"))
        covered = [f"{np.mean((low <= x) & (x <= high)):.0%}" for x, low, high in (value, gain)]
        binomial = 2 * 1.645 * np.sqrt(value[0] * abs(1 - value[0]) / [x["examples"] for x in own])
        widths = [float((high - low).mean() / binomial.mean()) for _, low, high in (value, gain)]
        cells[name] = [len(own), *covered, *(widths if name == "accuracy" else ["", ""])]
    header = ["Runs", "Value covered", "Gain covered", "Width over a binomial's", "The gain's"]
    table("90% intervals", header, cells)


def print_metric_gains(rows: list[list[Problem]], is_whole: bool) -> None:
    cells, gains = {}, []
    for row in (row for row in rows if "macro_f1" in runs_of(row, is_whole)[0]):
        without, given = (
            100 * np.array([run["macro_f1"]["value"][0] for run in runs_of(row, is_whole, flag)])
            for flag in (False, True)
        )
        cells[row[0].name] = [f"{without.mean():.1f}", spread(given - without, 1, "+")]
        gains.append(given - without)
    cells["mean"] = ["", spread(np.mean(gains, 0), 1, "+")]
    table("Macro-F1", ["Without a metric", "What `metric=macro_f1` adds"], cells)


if __name__ == "__main__":
    use_one_thread()
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    is_whole = "optimizer" in sys.argv[2:]
    for size in [int(word) for word in sys.argv[2:] if word.isdigit()] or DRAWS:
        rows = list(problems(Path(sys.argv[1]), size))
        print_leads(rows, is_whole)
        if not is_whole:  # Only then is the cached model the one from before the move.
            print_coverage([run for row in rows for run in runs_of(row, is_whole)])
        if size == 200:
            print_metric_gains([row for row in rows if row[0].name != CNN], is_whole)
