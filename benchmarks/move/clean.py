"""What the optimizer costs in accuracy where the training data has no fault to mend.

Usage: python -m benchmarks.clean
"""

import numpy as np

from benchmarks.common.markdown import spread, table
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import Setup, load_task
from benchmarks.move.accuracy import SEEDS, ours
from benchmarks.move.rivals import plainly_trained

SETUPS = (Setup("mlp", "cosine"), Setup("cnn", "cosine"))
# The trusted examples, and the classes that they may have
TRUSTED = {"30": (30, 10), "100": (100, 10), "500": (500, 10), "500, less one class": (500, 9)}


def plain_score(setup: Setup, seed: int) -> float:
    task = load_task("clean", seed)
    return task.score(plainly_trained(task, setup, seed))


def our_score(setup: Setup, seed: int, size: int, classes: int) -> float:
    task = load_task("clean", seed, size)
    x, y = task.val
    task.val = x[y < classes], y[y < classes]
    return ours(task, setup, seed)


def change(setup: Setup, seed: int, trusted: tuple[int, int]) -> float:
    store, run = Store("clean"), [setup.model, seed]
    plain = store.get(run, plain_score, setup, seed)
    return store.get([*run, *trusted], our_score, setup, seed, *trusted) - plain


if __name__ == "__main__":
    use_one_thread()
    rows = {
        setup.model: [
            spread(np.array([change(setup, seed, trusted) for seed in SEEDS]), 2, "+")
            for trusted in TRUSTED.values()
        ]
        for setup in SETUPS
    }
    table("Change from plain training, by trusted set", list(TRUSTED), rows)
