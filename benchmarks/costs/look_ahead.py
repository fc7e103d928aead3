"""The time of a look-ahead with 4 slices, on two ranks and on one.

Usage: torchrun --standalone --nproc-per-node 2 -m benchmarks.look_ahead

Three runs take their steps in turn: one on both ranks, one on each rank at once, and one on rank 0
while rank 1 waits. The second gives the ceiling, which is what two cores gain on this machine. A
time is the median over a run's look-aheads, without those that were dropped as unstable.
"""

import statistics
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist

from benchmarks.common.markdown import head, row
from benchmarks.costs.cost import build, training
from torch_stackelberg._optimizer.look_ahead import LookAhead

OPTIONS = {"algorithm": "intermediate", "slices": 4, "plan_every": 1, "alpha": 0.01, "leader": []}
# With the batch size, and the steps of a run
WORKLOADS = {"cnn": (128, 100), "wide_mlp": (128, 12), "resnet18": (32, 8), "long_context": (1, 5)}


def timed_run(name: str, group: Any, times: list[float]) -> Iterator[None]:
    """Yields after each step, and adds the seconds of its look-ahead to `times`."""
    plan, work = LookAhead.plan, build(name)
    work.batch, steps = WORKLOADS[name]

    def timed(*arguments: Any) -> Any:
        if group is not None:
            dist.barrier()
        began, result = time.perf_counter(), plan(*arguments)
        if result:
            times.append(time.perf_counter() - began)
        return result

    run = training(work, steps, OPTIONS | {"process_group": group})
    for _ in range(steps):
        with mock.patch.object(LookAhead, "plan", timed):
            next(run)
        yield


def measure(name: str) -> None:
    shared, side_by_side, alone = times = [], [], []
    runs = [timed_run(name, dist.group.WORLD, shared), timed_run(name, None, side_by_side)]
    lone_run = timed_run(name, None, alone)
    for _ in zip(*runs, strict=True):
        dist.barrier()
        if dist.get_rank() == 0:
            next(lone_run)
        dist.barrier()
    if dist.get_rank() == 0:
        two, both, one = map(statistics.median, times)
        row(name, round(1e3 * one), round(1e3 * two), one / two, 2 * one / both)


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    if dist.get_rank() == 0:
        columns = ["One rank, ms", "Two ranks, ms", "Speed-up", "The machine's ceiling"]
        head("A look-ahead with 4 slices", columns)
    for name in WORKLOADS:
        measure(name)
    dist.destroy_process_group()
