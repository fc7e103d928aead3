"""The time of a look-ahead with 4 slices, on two ranks and on one.

Usage: torchrun --standalone --nproc-per-node 2 -m benchmarks.look_ahead

Rank 0 makes the runs on one rank while rank 1 waits. A time is the median over the look-aheads of
a run. The ceiling is what two cores gain on this machine if each makes look-aheads of its own.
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
# With the batch size, and the look-aheads of a run
WORKLOADS = {"cnn": (128, 60), "wide_mlp": (128, 10), "resnet18": (32, 6), "long_context": (1, 4)}


def seconds(name: str, group: Any) -> float:
    times, plan, work = [], LookAhead.plan, build(name)
    work.batch, count = WORKLOADS[name]

    def timed(*arguments: Any) -> Any:
        if group is not None:
            dist.barrier()
        began, result = time.perf_counter(), plan(*arguments)
        times.append(time.perf_counter() - began)
        return result

    with mock.patch.object(LookAhead, "plan", timed):
        list(training(work, count + 1, OPTIONS | {"process_group": group}))
    return statistics.median(times)


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    if is_first := dist.get_rank() == 0:
        columns = ["One rank, ms", "Two ranks, ms", "Speed-up", "The machine's ceiling"]
        head("A look-ahead with 4 slices", columns)
    for name in WORKLOADS:
        shared, side_by_side = seconds(name, dist.group.WORLD), seconds(name, None)
        dist.barrier()
        if is_first:
            alone = seconds(name, None)
            times = (round(1e3 * x) for x in (alone, shared))
            row(name, *times, alone / shared, 2 * alone / side_by_side)
        dist.barrier()
    dist.destroy_process_group()
