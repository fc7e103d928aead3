"""Algorithm 2 on two ranks against both one-process routes, to the same tolerance.

Usage: torchrun --standalone --nproc-per-node 2 -m benchmarks.ranks [PROBLEM ...]

Each process has one thread. Rank 0 makes the one-process runs while rank 1 waits. The routes take
turns, and a time is the best of two whole calls of `solve`. The ceiling is what two cores gain on
this machine if both run Algorithm 2 alone, without any communication.
"""

import dataclasses
import sys
import time
from typing import Any

import torch
import torch.distributed as dist

from benchmarks.common.markdown import head, row
from benchmarks.common.memory import live_tensor_bytes
from benchmarks.solving.networks import PROBLEMS, Network
from torch_stackelberg import Solution

TOL = 1e-4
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


def measure(problem: Network) -> tuple | None:
    """One row of the table, on rank 0."""
    world = {"process_group": dist.group.WORLD}
    sliced, rounds = {"algorithm": "intermediate"}, []
    for _ in range(2):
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


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    if dist.get_rank() == 0:
        head("Measured", HEADER)
    problems = PROBLEMS | {"large": LARGE}
    for name in sys.argv[1:] or problems:
        if cells := measure(problems[name]):
            row(name, *cells)
        dist.barrier()
    dist.destroy_process_group()
