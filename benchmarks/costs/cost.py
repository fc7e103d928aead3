"""The time and memory of a whole run, beside the base optimizer's.

Usage: python -m benchmarks.cost time|memory [WORKLOAD ...]

For the time, both optimizers take steps in turn on one thread, so that they meet the same machine.
Building the optimizer and the leader's last move are counted. Peak memory is measured over a short
run, in a process for each optimizer.
"""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import head, row
from benchmarks.common.memory import EAGER_FREE, Peak
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import batches
from benchmarks.costs import workloads
from benchmarks.costs.workloads import Workload
from torch_stackelberg import Limit, StackelbergOptimizer

# The workload, its trusted examples, the steps, and the options
TIMED: list[tuple[str, int, int, dict[str, Any]]] = [
    *(
        (name, size, 1500, options)
        for name, size in (("cnn", 500), ("wide_cnn", 500), ("cnn", 5000))
        for options in ({}, {"target": 0.5})
    ),
    ("clean_cnn", 500, 1500, {}),
    *(("trained_cnn", 400, steps, {"max_rise": 0.5}) for steps in (600, 1500)),
    ("resnet18", 500, 1500, {}),
]
MEASURED = ("resnet18", "wide_mlp", "long_context", "distilgpt2", "lora")
VARIANTS = ("default", "target", "max_rise", "three limits", "Algorithm 2")
SHORT_RUN = 10


def build(name: str, *size: int) -> Workload:
    torch.manual_seed(0)
    torch.optim.SGD(nn.Linear(1, 1).parameters())  # The first optimizer imports half of torch.
    return getattr(workloads, name)(*size)


def training(work: Workload, steps: int, options: dict[str, Any] | None) -> Iterator[None]:
    """Yields after each step. Without options, it is the base's run."""
    model, optimizer = work.model.train(), work.base
    if options is not None:
        data = (DataLoader(TensorDataset(*pair), work.batch) for pair in (work.train, work.val))
        optimizer = StackelbergOptimizer(
            model, *data, loss_fn=work.loss_fn, base=optimizer, total_steps=steps, **options
        )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _, (x, y) in zip(range(steps), batches(work.train, 0, work.batch), strict=False):
        optimizer.zero_grad()
        work.loss_fn(model(x), y).backward()
        optimizer.step()
        scheduler.step()
        yield


def time_ratio(name: str, size: int, steps: int, options: dict[str, Any]) -> float:
    runs = [training(build(name, size), steps, given) for given in (None, options)]
    seconds = [0.0, 0.0]
    for _ in range(steps):
        for k, run in enumerate(runs):
            began = time.process_time()
            next(run)
            seconds[k] += time.process_time() - began
    return seconds[1] / seconds[0]


def peak_here(name: str, variant: str) -> list[float]:
    """The MiB that a run adds to its loaded model and data, and those of the trainable weights."""
    work = build(name)
    with torch.no_grad():
        x, y = (tensor[: work.batch] for tensor in work.val)
        loss = float(work.loss_fn(work.model.eval()(x), y))
    kept = DataLoader(TensorDataset(*work.val), work.batch)
    bounds = {"max_rise": 1e-5}, {"max_rise": 2e-5}, {"target": 0.9 * loss}
    options = {
        "base": None,
        "default": {"budget": 4},  # A longer move takes no more memory.
        "target": {"target": 0.9 * loss},
        "max_rise": {"max_rise": 1e-5},
        "three limits": {"limits": {str(x): Limit(kept, **x) for x in bounds}, "budget": 4},
        "Algorithm 2": {"algorithm": "intermediate", "target": 0.9 * loss, "plan_every": 4},
    }
    meter = Peak()
    for _ in training(work, SHORT_RUN, options[variant]):
        pass
    weights = sum(p.nbytes for p in work.model.parameters() if p.requires_grad)
    return [meter.mebibytes(), weights / 2**20]


def peak(name: str, variant: str) -> list[float]:
    command = [sys.executable, "-W", "ignore", "-m", __spec__.name, "peak", name, variant]
    return json.loads(subprocess.check_output(command, env=EAGER_FREE))


def print_times(names: list[str]) -> None:
    head("Time", ["Trusted examples", "Steps", "Options", "Ratio to the base"])
    for case in TIMED:
        if not names or case[0] in names:
            row(*case, Store("cost").get(list(case), time_ratio, *case))


def print_peaks(names: list[str]) -> None:
    head("Peak above the base's, in copies", ["Weights, MiB", "Base's peak, MiB", *VARIANTS])
    for name in names or MEASURED:
        (base, weights), *others = (
            Store("cost").get([name, variant], peak, name, variant)
            for variant in ("base", *VARIANTS)
        )
        row(name, round(weights), round(base), *(f"{(x - base) / weights:.1f}" for x, _ in others))


if __name__ == "__main__":
    use_one_thread()
    match sys.argv[1:]:
        case ["time", *names]:
            print_times(names)
        case ["memory", *names]:
            print_peaks(names)
        case ["peak", name, variant]:
            print(peak_here(name, variant))
        case _:
            sys.exit(__doc__)
