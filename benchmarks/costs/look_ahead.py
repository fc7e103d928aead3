"""The time of a look-ahead with 4 slices of 4 steps, on two ranks and on one.

Usage: torchrun --standalone --nproc-per-node 2 -m benchmarks.look_ahead [WORKLOAD ...]

Three runs take their steps in turn: one on both ranks, one on each rank at once, and one on rank 0
while rank 1 waits. The second gives the ceiling, which is what two cores gain on this machine. A
time is the median of the steps that look ahead. The base is SGD, slow enough for whole windows.
"""

import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import head, row
from benchmarks.costs.cost import build
from torch_stackelberg import StackelbergOptimizer

WINDOW = 16
OPTIONS = {"algorithm": "intermediate", "slices": 4, "plan_every": WINDOW, "alpha": 0.01}
# The model, the look-aheads that are timed, and who plays
WORKLOADS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "cnn": ("cnn", 7, {"leader": []}),
    "cnn_with_leader": ("cnn", 5, {"target": 0.0}),
    "wide_mlp": ("wide_mlp", 3, {"leader": []}),
    "resnet18": ("resnet18", 2, {"leader": []}),
}


def look_aheads(name: str, options: dict[str, Any], group: Any) -> Iterator[float]:
    """Yields the seconds of each step that looks ahead."""
    work = build(name)
    data = (DataLoader(TensorDataset(*pair), work.batch) for pair in (work.train, work.val))
    optimizer = StackelbergOptimizer(
        work.model, *data, loss_fn=work.loss_fn, lr=1e-4, process_group=group, **OPTIONS | options
    )
    x, y = (tensor[: work.batch] for tensor in work.train)
    while True:
        work.model.zero_grad()
        work.loss_fn(work.model(x), y).backward()
        while optimizer.report().step % WINDOW != 1:  # The other steps may share a gradient.
            optimizer.step()
        if group is not None:
            dist.barrier()
        began = time.perf_counter()
        optimizer.step()
        yield time.perf_counter() - began


def measure(label: str) -> None:
    name, count, options = WORKLOADS[label]
    shared, side_by_side, alone = (
        look_aheads(name, options, group) for group in (dist.group.WORLD, None, None)
    )
    rounds = []
    for _ in range(count):
        times = next(shared), next(side_by_side)
        dist.barrier()
        if dist.get_rank() == 0:
            rounds.append((*times, next(alone)))
        dist.barrier()
    if dist.get_rank() == 0:
        two, both, one = map(statistics.median, zip(*rounds, strict=True))
        row(label, one, two, one / two, 2 * one / both)


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    if dist.get_rank() == 0:
        columns = ["One rank, s", "Two ranks, s", "Speed-up", "The machine's ceiling"]
        head("A look-ahead with 4 slices of 4 steps", columns)
    for label in sys.argv[1:] or WORKLOADS:
        measure(label)
    dist.destroy_process_group()
