"""Test accuracy of the optimizer against the usual recipes.

Usage: python -m benchmarks.accuracy [rivals] [ours] [sizes] [ablation]

Runs the parts that are named, on one thread, and then prints the tables of all finished runs.
"""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import BATCH, Setup, Task, load_task
from benchmarks.move.accuracy_tables import print_tables
from benchmarks.move.rivals import RIVALS, train
from examples.vision.corruptions import TASKS
from torch_stackelberg import StackelbergOptimizer

SEEDS = (0, 1, 2)  # The defaults were chosen on seeds 100 and 101.
SETUPS = [Setup(model, schedule) for model in ("mlp", "cnn") for schedule in ("cosine", "constant")]
ABLATIONS = {
    "no leader": {"leader": []},
    "no follower": {"alpha": 0},
    "look-ahead": {"plan_every": 200},
    "Algorithm 2": {"algorithm": "intermediate"},
}


def ours(task: Task, setup: Setup, seed: int, **options: Any) -> float:
    model = setup.build(task, seed)
    optimizer = StackelbergOptimizer(
        model,
        DataLoader(TensorDataset(*task.train), BATCH),
        task.val,
        loss_fn=task.loss_fn,
        total_steps=setup.steps,
        base=setup.optimizer(model),
        **options,
    )
    train(model, optimizer, setup, task.train, lambda x, y: task.loss_fn(model(x), y), seed)
    return task.score(model)


def variant(name: str, task: Task, setup: Setup, seed: int) -> dict[str, float]:
    return {name: ours(task, setup, seed, **ABLATIONS.get(name, {}))}


def runs(part: str) -> Iterator[tuple[str, Callable[..., dict[str, float]], str, Setup, int, int]]:
    """Each run's name, recipe, task, set-up, seed and validation size."""
    tasks, setups = (*TASKS, "shift", "tabular"), SETUPS
    if part == "rivals":
        recipes = [(rival.__name__, rival, 500) for rival in RIVALS]
    elif part == "ours":
        recipes = [("ours", functools.partial(variant, "ours"), 500)]
    elif part == "sizes":
        tasks, setups = TASKS, [setup for setup in SETUPS if setup.schedule == "cosine"]
        recipes = [(f"ours {n}", functools.partial(variant, f"ours {n}"), n) for n in (100, 2000)]
    elif part == "ablation":
        tasks, setups = TASKS, SETUPS[:1]
        recipes = [(name, functools.partial(variant, name), 500) for name in ABLATIONS]
    else:
        sys.exit(__doc__)
    for (name, recipe, size), seed, task, setup in itertools.product(recipes, SEEDS, tasks, setups):
        if (task, setup.model) != ("tabular", "cnn"):
            yield name, recipe, task, setup, seed, size


if __name__ == "__main__":
    use_one_thread()
    store = Store("accuracy")
    for name, recipe, task, setup, seed, size in itertools.chain(*map(runs, sys.argv[1:])):
        run = [name, task, setup.model, setup.schedule, seed]
        store.get(run, recipe, load_task(task, seed, size), setup, seed)
    print_tables(store.records())
