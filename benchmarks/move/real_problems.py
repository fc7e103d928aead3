"""The real sets as problems, with their plainly trained models and their rivals, kept in runs/."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import nn

from benchmarks.common.store import Store, cached_model
from benchmarks.common.tasks import Setup, Task
from benchmarks.move.real_sets import SETS, load_real
from benchmarks.move.rivals import fine_tuned, plainly_trained

CNN = "usps, CNN"
NAMES = (*SETS, CNN)
# By the number of trusted examples, the seeds of their draws
DRAWS = {30: range(200, 210), 200: range(200, 205), 1000: range(200, 203)}
_LEAST_TEST_EXAMPLES = 500


@dataclass(frozen=True)
class Problem:
    folder: Path
    name: str
    size: int  # The trusted examples
    seed: int  # Of the draw

    @property
    def model_seed(self) -> int:
        """Draws share two trained models, since they vary far more than the models do."""
        return self.seed % 2

    @property
    def key(self) -> list[object]:
        return [self.name, self.size, self.seed]

    @property
    def setup(self) -> Setup:
        return Setup("cnn" if self.name == CNN else "mlp", "cosine", 1500)

    def task(self) -> Task:
        if self.name != CNN:
            return load_real(self.folder, self.name, self.seed, self.size)
        flat = load_real(self.folder, "usps", self.seed, self.size)
        return Task(*((x.view(-1, 1, 16, 16), y) for x, y in (flat.train, flat.val, flat.test)))

    def plain_model(self, task: Task) -> nn.Module:
        return cached_model(
            f"{self.name} {self.model_seed}",
            self.setup.build(task, self.model_seed),
            lambda: plainly_trained(task, self.setup, self.model_seed),
        )

    def rivals(self) -> dict[str, float]:
        """The scores of plain training, and of fine-tuning for each number of steps."""

        def scores() -> dict[str, float]:
            model = self.plain_model(task := self.task())
            tuned = fine_tuned(copy.deepcopy(model), task, self.setup, self.seed)
            return {"plain": task.score(model)} | tuned

        return Store("real_rivals").get(self.key, scores)


def problems(folder: Path, size: int) -> Iterator[list[Problem]]:
    """For each set whose pool is large enough, its problem on each draw."""
    for name in NAMES:
        row = [Problem(folder, name, size, seed) for seed in DRAWS.get(size, DRAWS[200])]
        if size <= 200 or len(row[0].task().test[1]) >= _LEAST_TEST_EXAMPLES:
            yield row


def best_in_hindsight(row: list[Problem]) -> np.ndarray:
    """By seed, the scores of the rival whose mean on the test rows is highest."""
    scores = np.array([list(problem.rivals().values()) for problem in row])
    return scores[:, scores.mean(0).argmax()]
