"""Algorithm 2 on two ranks against both one-process routes, to the same tolerance.

Usage: torchrun --standalone --nproc-per-node 2 -m benchmarks.ranks [predict | PROBLEM ...]

Each process has one thread. Rank 0 makes the one-process runs while rank 1 waits. The routes take
turns, and a time is the best of three whole calls of `solve`. The ceiling is what two cores gain on
this machine if both run Algorithm 2 alone, without any communication. With `predict`, it projects
the gain from more ranks instead.
"""

import dataclasses
import sys
import time
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist

from benchmarks.common.markdown import head, row
from benchmarks.common.memory import live_tensor_bytes
from benchmarks.solving.networks import PROBLEMS, Network
from torch_stackelberg import Solution
from torch_stackelberg._game.shooting import Shooting
from torch_stackelberg._objective.objective import Objective

TOL = 1e-4
SLICES = (4, 8, 16)
LARGE = dataclasses.replace(PROBLEMS["wide"], hidden=128, examples=1024)
HEADER = (
    "Algorithm 1",
    "Algorithm 2, one process",
    "Two ranks",
    "Speed-up over Algorithm 1",
    "Over the faster",
    "The machine's ceiling",
    "Exact residual",
    "Memory per rank",
)


def timed(problem: Network, **options: Any) -> tuple[float, Solution]:
    began, solution = time.perf_counter(), problem.solve(tol=TOL, **options)
    assert solution.converged, solution.message
    return time.perf_counter() - began, solution


def true_residual(problem: Network, solution: Solution) -> float:
    """The residual of these controls by exact sweeps, relative to the first."""
    return problem.solve(warm_start=solution, max_iterations=1).history[0]["residual"]


def live_bytes(problem: Network, **options: Any) -> int:
    """The memory that tensors take during the fourth iteration."""
    marks, before = [], live_tensor_bytes()
    options |= {"callback": lambda record: marks.append(live_tensor_bytes() - before)}
    problem.solve(algorithm="intermediate", max_iterations=4, **options)
    return marks[-1]


def counted_passes(problem: Network, **options: Any) -> tuple[int, float]:
    """The iterations, and the gradients on the longest path if each slice had a rank of its own.

    A Hessian product counts as one gradient for its graph, and two for each vector. Those of the
    slices' sweeps are shared out evenly. All others are sequential.
    """
    counts, is_parallel = {False: 0.0, True: 0.0}, False
    gradient, curvature, sweep = Objective.value_and_gradient, Objective.curvature, Shooting.sweep

    def counted_gradient(self: Objective, theta: torch.Tensor) -> Any:
        counts[is_parallel and self.batches[0].size == problem.examples] += 1
        return gradient(self, theta)

    def counted_curvature(self: Objective, theta: torch.Tensor, vectors: torch.Tensor) -> Any:
        counts[is_parallel] += 1 + 2 * len(vectors)
        return curvature(self, theta, vectors)

    def parallel_sweep(*arguments: Any) -> Any:
        nonlocal is_parallel
        is_parallel = True
        result, is_parallel = sweep(*arguments), False
        return result

    with (
        mock.patch.multiple(
            Objective, value_and_gradient=counted_gradient, curvature=counted_curvature
        ),
        mock.patch.object(Shooting, "sweep", parallel_sweep),
        mock.patch("torch_stackelberg._solve.route.stacked_if_faster", return_value=None),
    ):
        iterations = problem.solve(tol=TOL, **options).iterations
    return iterations, counts[False] + counts[True] / options.get("slices", 1)


def measure(problem: Network) -> tuple | None:
    """One row of the table, on rank 0."""
    world = {"process_group": dist.group.WORLD}
    sliced, rounds = {"algorithm": "intermediate"}, []
    for _ in range(3):
        dist.barrier()
        runs = [timed(problem, **sliced, **world), timed(problem, **sliced)]
        dist.barrier()
        if dist.get_rank() == 0:
            rounds.append([timed(problem, algorithm="augmented"), timed(problem, **sliced), *runs])
    memory = live_bytes(problem, slices=2, **world)
    if dist.get_rank():
        return None
    best = [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]
    first, alone, shared, side_by_side = (seconds for seconds, _ in best)
    return (
        *(f"{solution.iterations}; {seconds:.2f} s" for seconds, solution in best[:3]),
        first / shared,
        min(first, alone) / shared,
        2 * alone / side_by_side,
        f"{true_residual(problem, best[2][1]):.0e}",
        memory / live_bytes(problem, slices=2),
    )


def predict(problem: Network) -> list[str] | None:
    """For each number of slices: the iterations, and the projected gain over one process."""
    if dist.get_rank():
        return None
    alone = counted_passes(problem, algorithm="augmented")[1]
    runs = (counted_passes(problem, algorithm="intermediate", slices=k) for k in SLICES)
    return [f"{iterations}; {alone / longest:.1f}" for iterations, longest in runs]


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    predicts = sys.argv[1:] == ["predict"]
    if dist.get_rank() == 0:
        head(*("Projected", [f"{k} slices" for k in SLICES]) if predicts else ("Measured", HEADER))
    problems = PROBLEMS if predicts else PROBLEMS | {"large": LARGE}
    for name in (not predicts and sys.argv[1:]) or problems:
        if cells := (predict if predicts else measure)(problems[name]):
            row(name, *cells)
        dist.barrier()
    dist.destroy_process_group()
