"""The time of a look-ahead with 4 slices, on two ranks and on one.

Usage: torchrun --standalone --nproc-per-node 2 -m benchmarks.look_ahead

Rank 0 makes the runs on one rank while rank 1 waits. A time is the median over 4 look-aheads.
"""

import statistics
import time
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist

from benchmarks.common.markdown import head, row
from benchmarks.costs.cost import build, training
from torch_stackelberg._optimizer.look_ahead import LookAhead

OPTIONS = {"algorithm": "intermediate", "slices": 4, "plan_every": 1, "alpha": 0.01, "leader": []}
WORKLOADS = {"cnn": 128, "wide_mlp": 128, "long_context": 1}  # With their batch sizes


def seconds(name: str, group: Any) -> float:
    times, plan, work = [], LookAhead.plan, build(name)
    work.batch = WORKLOADS[name]

    def timed(*arguments: Any) -> Any:
        if group is not None:
            dist.barrier()
        began, result = time.perf_counter(), plan(*arguments)
        times.append(time.perf_counter() - began)
        return result

    with mock.patch.object(LookAhead, "plan", timed):
        list(training(work, 5, OPTIONS | {"process_group": group}))
    return statistics.median(times)


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    if is_first := dist.get_rank() == 0:
        head("A look-ahead with 4 slices", ["One rank, ms", "Two ranks, ms", "Speed-up"])
    for name in WORKLOADS:
        shared = seconds(name, dist.group.WORLD)
        if is_first:
            alone = seconds(name, None)
            row(name, round(1e3 * alone), round(1e3 * shared), alone / shared)
        dist.barrier()
    dist.destroy_process_group()
