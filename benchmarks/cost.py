"""The time and memory of a whole run, as ratios to the base optimizer.

Usage: python -m benchmarks.cost [CASE ...]

Both optimizers train on the flip task in one process on one thread, taking steps in turn, so that
they meet the same machine. Building the optimizer and the last push are counted. Peak memory is
measured in a shorter run, in a process per optimizer.
"""

import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from examples.vision.models import build_model
from torch_stackelberg import StackelbergOptimizer

from .markdown import head, row
from .memory import EAGER_FREE, Peak
from .tasks import Setup, batches, load_task


@dataclass
class Case:
    model: str = "cnn"
    steps: int = 1200
    batch: int = 128
    val_size: int = 500
    target: float | None = None
    slices: int = 2


CASES = {
    "cnn": Case(),
    "cnn, target": Case(target=0.5),
    "cnn, 10 times the parameters": Case("wide cnn"),
    "cnn, 10 times the parameters, slices=1": Case("wide cnn", slices=1),
    "cnn, 10 times the validation data": Case(val_size=5000),
    "resnet18": Case("resnet18", steps=300),
}


def _model(name: str) -> nn.Module:
    torch.manual_seed(0)
    if name != "wide cnn":
        return build_model(name, (1, 14, 14), 10)
    model = build_model("cnn", (1, 14, 14), 10)
    model[-3], model[-1] = nn.Linear(512, 730), nn.Linear(730, 10)
    return model


def training(case: Case, is_ours: bool) -> Iterator[torch.optim.Optimizer]:
    """Yields once the data is loaded, and then after each step."""
    task = load_task("flip", 0, case.val_size)
    yield None
    model = _model(case.model)
    optimizer = Setup("cnn", "cosine").optimizer(model)
    if is_ours:
        data = (DataLoader(TensorDataset(*pair), case.batch) for pair in (task.train, task.val))
        options = {"total_steps": case.steps, "target": case.target, "slices": case.slices}
        optimizer = StackelbergOptimizer(
            model, *data, loss_fn=F.cross_entropy, base=optimizer, **options
        )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, case.steps)
    for _, (x, y) in zip(range(case.steps), batches(task.train, 0, case.batch), strict=False):
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
        scheduler.step()
        yield optimizer


def time_and_copies(case: Case) -> tuple[float, float]:
    runs, seconds = [training(case, is_ours) for is_ours in (False, True)], [0.0, 0.0]
    for run in runs:
        next(run)
    torch.optim.SGD(nn.Linear(1, 1).parameters())  # The first optimizer imports half of torch.
    for _ in range(case.steps):
        for k, run in enumerate(runs):
            began = time.perf_counter()
            optimizer = next(run)
            seconds[k] += time.perf_counter() - began
    controls = sum(u.nbytes for entry in optimizer.state.values() for u in entry.values())
    return seconds[1] / seconds[0], controls / sum(p.nbytes for p in optimizer.state)


def peak(name: str, is_ours: bool) -> float:
    command = [sys.executable, "-m", __spec__.name, "--peak", name, str(int(is_ours))]
    return float(subprocess.check_output(command, env=EAGER_FREE))


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if sys.argv[1:2] == ["--peak"]:
        case = CASES[sys.argv[2]]
        case.steps = 12 if case.model == "resnet18" else 120
        run = training(case, sys.argv[3] == "1")
        next(run)
        torch.optim.SGD(nn.Linear(1, 1).parameters())
        meter = Peak()
        for _ in run:
            pass
        sys.exit(print(meter.mebibytes()))
    head("Cost", ["Time", "Controls, in copies of the weights", "Peak MiB, base", "Peak MiB, ours"])
    for name in sys.argv[1:] or CASES:
        ratio, copies = time_and_copies(CASES[name])
        row(name, ratio, round(copies), round(peak(name, False)), round(peak(name, True)))
