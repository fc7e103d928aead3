"""Algorithm 2 on two ranks against both one-process routes, to the same tolerance.

Usage: torchrun --standalone --nproc-per-node 2 -m benchmarks.ranks [predict | PROBLEM ...]

Each process has one thread. Rank 0 makes the one-process runs while rank 1 waits. A time is the
best of two whole calls of `solve`. With `predict`, it estimates the gain from more ranks instead.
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
from torch_stackelberg._ranks.group import Ranks

TOL = 1e-4
SLICES = (4, 8, 16)
LARGE = dataclasses.replace(PROBLEMS["wide"], hidden=128, examples=1024)
BANDWIDTH, LATENCY = 1.25e9, 100e-6  # Assumed for the predictions: 10 Gbit/s, and per collective
HEADER = (
    "Parameters",
    "Algorithm 1",
    "4 slices, one process",
    "2 ranks",
    "Speed-up over the faster",
    "The same in CPU time",
    "Exact residual",
    "Memory per rank",
)


def timed(problem: Network, repeats: int = 2, **options: Any) -> tuple[Solution, float, float]:
    """The solution, the seconds on the clock, and this process's CPU seconds."""
    times = []
    for _ in range(repeats):
        began, used = time.perf_counter(), time.process_time()
        solution = problem.solve(tol=TOL, **options)
        times.append((time.perf_counter() - began, time.process_time() - used))
    assert solution.converged, solution.message
    return solution, *map(min, zip(*times, strict=True))


def true_residual(problem: Network, solution: Solution) -> float:
    """The residual of these controls by exact sweeps, relative to the first."""
    return problem.solve(warm_start=solution, max_iterations=1).history[0]["residual"]


def per_iteration(problem: Network, **options: Any) -> tuple[int, int, int]:
    """The live bytes during the fourth iteration, and the collectives and bytes that it sends."""
    sent, marks, call, before = [], [], Ranks._call, live_tensor_bytes()

    def counted(self: Ranks, collective: Any, tensor: torch.Tensor, *arguments: Any) -> None:
        sent.append(tensor.nbytes)
        call(self, collective, tensor, *arguments)

    def mark(record: dict[str, float]) -> None:
        marks.append((live_tensor_bytes() - before, len(sent)))

    with mock.patch.object(Ranks, "_call", counted):
        problem.solve(algorithm="intermediate", max_iterations=4, callback=mark, **options)
    (_, first), (memory, last) = marks[-2:]
    return memory, last - first, sum(sent[first:last])


def predicted(problem: Network, slices: int, iterations: int, traffic: tuple[int, int]) -> float:
    """Seconds on one rank per slice. Set-up and the first and last sweeps do not shrink."""
    stamps = [time.perf_counter()]
    options = {"algorithm": "intermediate", "slices": 1, "max_iterations": 6, "tol": 1e-12}
    problem.solve(callback=lambda record: stamps.append(time.perf_counter()), **options)
    sequential = stamps[1] - stamps[0] + time.perf_counter() - stamps[-1]
    whole = min(b - a for a, b in zip(stamps[1:-1], stamps[2:], strict=True))
    exchange = traffic[0] * LATENCY + 2 * traffic[1] / BANDWIDTH
    return sequential + (iterations - 1) * (whole / slices + exchange)


def measure(problem: Network) -> tuple | None:
    """One row of the table, on rank 0."""
    world = {"process_group": dist.group.WORLD}
    shared, shared_time, shared_cpu = timed(problem, algorithm="intermediate", **world)
    busiest = torch.tensor(shared_cpu)
    dist.all_reduce(busiest, dist.ReduceOp.MAX)
    memory = per_iteration(problem, **world)[0]
    if dist.get_rank():
        return None
    one, one_time, one_cpu = timed(problem, algorithm="augmented")
    sliced, sliced_time, sliced_cpu = timed(problem, algorithm="intermediate", slices=4)
    runs = ((one, one_time), (sliced, sliced_time), (shared, shared_time))
    return (
        one.trajectory.shape[1],
        *(f"{run.iterations}; {seconds:.2f} s" for run, seconds in runs),
        min(one_time, sliced_time) / shared_time,
        min(one_cpu, sliced_cpu) / float(busiest),
        f"{true_residual(problem, shared):.0e}",
        memory / per_iteration(problem, slices=2)[0],
    )


def predict(problem: Network) -> list[str] | None:
    """For each number of slices: iterations, bytes in each, and the gain over Algorithm 1."""
    traffic = {
        k: per_iteration(problem, slices=k, process_group=dist.group.WORLD)[1:] for k in SLICES
    }
    if dist.get_rank():
        return None
    one_time, cells = timed(problem, algorithm="augmented")[1], []
    for k, (calls, size) in traffic.items():
        iterations = timed(problem, 1, algorithm="intermediate", slices=k)[0].iterations
        gain = one_time / predicted(problem, k, iterations, (calls, size))
        cells.append(f"{iterations}; {size / 1e3:.0f} kB; {gain:.1f}")
    return cells


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    predicts = sys.argv[1:] == ["predict"]
    if dist.get_rank() == 0:
        head(*("Predicted", [f"{k} slices" for k in SLICES]) if predicts else ("Measured", HEADER))
    problems = PROBLEMS if predicts else PROBLEMS | {"large": LARGE}
    for name in (not predicts and sys.argv[1:]) or problems:
        if cells := (predict if predicts else measure)(problems[name]):
            row(name, *cells)
        dist.barrier()
    dist.destroy_process_group()
