"""`solve` at its defaults on NIST's nonlinear regression problems, from their second start.

Usage: python -m benchmarks.nist FOLDER [EQUILIBRIUM]

FOLDER holds the .dat files of the Statistical Reference Datasets (itl.nist.gov/div898/strd).
"""

import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, exp, nn

from torch_stackelberg import Solution, solve

from .markdown import head, row

LIMIT = 60.0  # Seconds for one problem
CURVES = {
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": lambda b, x: (
        b[0] * exp(-b[1] * x)
        + b[2] * exp(-(((x - b[3]) / b[4]) ** 2))
        + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))
    ),
    "Lanczos3": lambda b, x: b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x),
}


class Curve(nn.Module):
    """Parameters relative to their starting values, and an output in units of `scale`."""

    def __init__(self, name: str, start: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.curve, self.start, self.scale = CURVES[name], start, scale
        self.relative = nn.Parameter(torch.ones_like(start))

    def forward(self, x: Tensor) -> Tensor:
        return self.curve((self.relative * self.start).unbind(), x) / self.scale


@dataclass
class Fit:
    solution: Solution
    deviations: float  # The worst parameter's error, in certified standard deviations
    seconds: float


def fit(folder: Path, name: str, **options: Any) -> Fit:
    text = (folder / f"{name}.dat").read_text()
    _, start, certified, deviation = _table(re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE)).T
    y, x = _table(text.splitlines()[60:]).T
    squares = float(re.findall(r"Residual Sum of Squares:(.*)", text)[0])
    scale = y.square().mean().sqrt()
    target = squares / float(y.square().sum()) * (1 + 1 / (len(y) - len(start)))

    model, data, began = Curve(name, start, scale), (x, y / scale), time.perf_counter()
    solution = solve(model, data, data, loss_fn=F.mse_loss, target=target, **options)
    errors = (model.relative.detach() * start - certified).abs() / deviation
    return Fit(solution, float(errors.max()), time.perf_counter() - began)


def stop_after(seconds: float) -> Callable[[dict[str, float]], bool]:
    deadline = time.perf_counter() + seconds
    return lambda record: time.perf_counter() > deadline


def _table(lines: list[str]) -> Tensor:
    rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
    return torch.tensor(rows, dtype=torch.float64)


if __name__ == "__main__":
    torch.set_num_threads(1)
    options = {"equilibrium": sys.argv[2]} if len(sys.argv) > 2 else {}
    head("NIST", ["Status", "Iterations", "Worst error, in certified deviations", "Seconds"])
    for name in CURVES:
        result = fit(Path(sys.argv[1]), name, progress=False, callback=stop_after(LIMIT), **options)
        solution = result.solution
        row(name, solution.status, solution.iterations, result.deviations, f"{result.seconds:.1f}")
