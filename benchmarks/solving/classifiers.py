"""`solve` at its defaults on small networks, by the default route and by Algorithm 1.

Usage: python -m benchmarks.classifiers

A fifth of each classifier's training labels is wrong. Times are CPU times on one thread, and
results are kept in runs/.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import nn

from benchmarks.common.markdown import head, row
from benchmarks.common.store import Store, use_one_thread
from torch_stackelberg import solve

TOL = 1e-2
LIMIT = 60.0  # Seconds for one run


@dataclass(frozen=True)
class Problem:
    load: Callable[[], tuple[Any, Any]]
    hidden: tuple[int, ...]
    activation: type[nn.Module] = nn.Tanh
    dtype: torch.dtype = torch.float32

    def build(self, seed: int = 0) -> tuple[nn.Module, tuple, tuple]:
        """The model, up to 300 training examples, and a third as many for validation."""
        torch.manual_seed(seed)
        x, y = map(torch.as_tensor, self.load())
        order = torch.randperm(len(x))[:400]
        x, y = ((x - x.mean(0)) / x.std(0).clamp(min=1e-6))[order].to(self.dtype), y[order]
        count, classes = len(x) * 3 // 4, int(y.max()) + 1
        spoilt = torch.where(torch.rand(len(y)) < 0.2, (y + 1) % classes, y)
        layers: list[nn.Module] = []
        for sizes in itertools.pairwise([x.shape[1], *self.hidden, classes]):
            layers += [nn.Linear(*sizes), self.activation()]
        model = nn.Sequential(*layers[:-1]).to(self.dtype)
        return model, (x[:count], spoilt[:count]), (x[count:], y[count:])


def clusters(features: int, classes: int) -> tuple[Any, Any]:
    return datasets.make_classification(
        400, features, n_informative=features // 2, n_classes=classes, random_state=0
    )


PROBLEMS = {
    "clusters": Problem(partial(clusters, 20, 2), (16,)),
    "five clusters": Problem(partial(clusters, 10, 5), (24,), dtype=torch.float64),
    "moons": Problem(partial(datasets.make_moons, 400, noise=0.2, random_state=0), (16, 16)),
    "iris": Problem(partial(datasets.load_iris, return_X_y=True), (16,)),
    "wine": Problem(partial(datasets.load_wine, return_X_y=True), (12, 12), nn.GELU),
    "cancer": Problem(partial(datasets.load_breast_cancer, return_X_y=True), (10,), nn.Sigmoid),
    "digits": Problem(partial(datasets.load_digits, return_X_y=True), (16,)),
    "circles": Problem(
        partial(datasets.make_circles, 400, noise=0.1, factor=0.5, random_state=0), (32,), nn.SiLU
    ),
}


def run(problem: Problem, seed: int, algorithm: str | None) -> str:
    """The iterations, the time, and the highest and the last validation loss over the first."""
    began = time.process_time()
    solution = solve(
        *problem.build(seed),
        loss_fn=F.cross_entropy,
        tol=TOL,
        algorithm=algorithm,
        progress=False,
        callback=lambda record: time.process_time() - began > LIMIT,
    )
    seconds, losses = time.process_time() - began, [r["val_loss"] for r in solution.history]
    status = "" if solution.converged else f"**{solution.status}**; "
    ratios = f"{max(losses) / losses[0]:.2f}; {solution.val_loss / losses[0]:.2f}"
    return f"{status}{solution.iterations}; {seconds:.1f} s; {ratios}"


if __name__ == "__main__":
    use_one_thread()
    store, algorithms = Store("classifiers"), (None, "augmented")
    head("Iterations; time; highest and last loss", ["Weights", "Default", "Algorithm 1"])
    for name, problem in PROBLEMS.items():
        weights = sum(p.numel() for p in problem.build()[0].parameters())
        row(name, weights, *(store.get([name, a], run, problem, 0, a) for a in algorithms))
