"""The optimizer against fine-tuning, on nine sets that nobody spoilt on purpose.

Usage: python -m benchmarks.real FOLDER [defaults] [SIZE ...]

With `defaults`, it compares candidates for the move's constants, on seeds of their own. That steers
cached models, so a new idea for the move costs minutes.
"""

import contextlib
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import spread, table
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import BATCH, outputs
from benchmarks.move.real_problems import CNN, SIZES, Problem, best_in_hindsight, problems
from benchmarks.move.real_sets import SETS
from benchmarks.move.rivals import train
from torch_stackelberg import StackelbergOptimizer, steer

SEEDS, TUNING_SEEDS = range(5), range(100, 105)
CONSTANTS = {
    "pull": ["_move.descent._PULL_EXAMPLES"],
    "shift": ["_move.output_map._SHIFT_VARIANCE"],
    "step": ["_objective.momentum._STEP"],
    "softening": ["_move.move.SOFTENING", "_move.output_map.SOFTENING"],
    "margin": ["_move.votes._UNCHANGED_MARGIN"],
    "stretches": ["_move.votes._STRETCHES"],
}
# The defaults, and changes of one constant each
CANDIDATES: list[dict[str, Any]] = [
    {},
    {"step": 0.2},
    {"pull": 30.0},
    {"softening": 1.0},
    {"shift": 0.1},
    {"margin": 0.0},
    {"stretches": [1.0]},
]


def ours(problem: Problem) -> dict[str, float]:
    task, setup, seed = problem.task(), problem.setup, problem.seed
    model, loader = setup.build(task, seed), DataLoader(TensorDataset(*task.train), BATCH, True)
    options = {"total_steps": setup.steps, "base": setup.optimizer(model)}
    optimizer = StackelbergOptimizer(model, loader, task.val, loss_fn=task.loss_fn, **options)
    train(model, optimizer, setup, task.train, lambda x, y: task.loss_fn(model(x), y), seed)
    return {
        "score": task.score(model),
        "held_out_loss": optimizer.report().held_out_loss,
        "test loss": float(task.loss_fn(outputs(model, task.test[0]), task.test[1])),
    }


def steered(problem: Problem, changes: dict[str, Any]) -> float:
    model = problem.plain_model(task := problem.task())
    with contextlib.ExitStack() as patches:
        for name, value in changes.items():
            for place in CONSTANTS[name]:
                patches.enter_context(mock.patch(f"torch_stackelberg.{place}", value))
        steer(model, task.val, loss_fn=task.loss_fn, train_data=task.train)
    return task.score(model)


def compare(folder: Path, size: int) -> None:
    rows, leads = {}, []
    for row in problems(folder, size, SEEDS):
        runs = [Store("real").get(problem.key, ours, problem) for problem in row]
        score, held_out, test = (np.array([run[key] for run in runs]) for key in runs[0])
        plain, best = np.mean([p.rivals()["plain"] for p in row]), best_in_hindsight(row)
        means = (f"{x:.1f}" for x in (plain, best.mean(), score.mean()))
        rows[row[0].name] = [*means, spread(score - best, 1, "+"), held_out.mean() / test.mean()]
        leads += [score - best] * (row[0].name != CNN)
    rows["mean of the MLPs"] = ["", "", "", spread(np.mean(leads, 0), 2, "+"), ""]
    header = ["Plain", "Best in hindsight", "Ours", "Lead", "`held_out_loss` / test loss"]
    table(f"{size} trusted examples", header, rows)


def choose(folder: Path, sizes: list[int]) -> None:
    def lead(row: list[Problem], changes: dict[str, Any]) -> float:
        scores = [Store("real_defaults").get([*p.key, changes], steered, p, changes) for p in row]
        return float(np.mean(scores - best_in_hindsight(row)))

    grid = (problems(folder, size, TUNING_SEEDS, (*SETS,)) for size in sizes)
    leads = np.array([[[lead(row, x) for x in CANDIDATES] for row in rows] for rows in grid])
    by_set = leads.mean(0)
    chosen = [np.delete(by_set, k, 0).mean(0).argmax() for k in range(len(SETS))]
    rows = {
        str(changes or "defaults"): leads[..., k].mean(1).tolist()
        for k, changes in enumerate(CANDIDATES)
    }
    rows["chosen with each set left out"] = leads[:, range(len(SETS)), chosen].mean(1).tolist()
    table("Mean lead, by the number of trusted examples", list(map(str, sizes)), rows)


if __name__ == "__main__":
    use_one_thread()
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    asked = [int(word) for word in sys.argv[2:] if word.isdigit()]
    if "defaults" in sys.argv[2:]:
        choose(Path(sys.argv[1]), asked or [30, 200])
    else:
        for size in asked or SIZES:
            compare(Path(sys.argv[1]), size)
