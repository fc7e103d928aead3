"""Algorithm 2 on two ranks against Algorithm 1 in one process, to the same tolerance.

Usage: torchrun --standalone --nproc-per-node 2 -m benchmarks.ranks

Each process has one thread. Rank 0 makes the one-process runs while rank 1 waits. A time is the
best of two whole calls of `solve`.
"""

import time
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist

from torch_stackelberg import Solution
from torch_stackelberg._ranks import Ranks

from .markdown import table
from .memory import live_tensor_bytes
from .networks import PROBLEMS, Network

TOL = 1e-4
BANDWIDTH, LATENCY = 1.25e9, 100e-6  # Assumed for the predictions: 10 Gbit/s, and per collective
HEADER = (
    "Parameters",
    "Iterations: Algorithm 1, 2 ranks",
    "Seconds, Algorithm 1",
    "Speed-up, 2 ranks",
    "Speed-up, 4 slices in one process",
    "Exact residual",
    "Memory per rank",
)


def timed(problem: Network, repeats: int = 2, **options: Any) -> tuple[Solution, float]:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        solution = problem.solve(tol=TOL, **options)
        times.append(time.perf_counter() - began)
    assert solution.converged, solution.message
    return solution, min(times)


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


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    world, speed, scaling = {"process_group": dist.group.WORLD}, {}, {}
    for name, problem in PROBLEMS.items():
        shared, shared_time = timed(problem, algorithm="intermediate", **world)
        memory = per_iteration(problem, **world)[0]
        traffic = {k: per_iteration(problem, slices=k, **world)[1:] for k in (4, 8, 16)}
        if dist.get_rank() == 0:
            one, one_time = timed(problem, algorithm="augmented")
            speed[name] = (
                one.trajectory.shape[1],
                f"{one.iterations}, {shared.iterations}",
                one_time,
                one_time / shared_time,
                one_time / timed(problem, 1, algorithm="intermediate", slices=4)[1],
                f"{true_residual(problem, shared):.0e}",
                memory / per_iteration(problem, slices=2)[0],
            )
            scaling[name] = []
            for k, (calls, size) in traffic.items():
                iterations = timed(problem, 1, algorithm="intermediate", slices=k)[0].iterations
                gain = one_time / predicted(problem, k, iterations, (calls, size))
                scaling[name].append(f"{iterations}; {size / 1e3:.0f} kB; {gain:.1f}")
        dist.barrier()
    if dist.get_rank() == 0:
        table("Measured", HEADER, speed)
        title = f"Iterations; bytes in each iteration's {calls} collectives; predicted speed-up"
        table(title, [f"{k} slices" for k in traffic], scaling)
    dist.destroy_process_group()
