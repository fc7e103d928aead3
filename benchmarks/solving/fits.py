"""Curve fits for `solve`: NIST's reference problems, and badly conditioned simulated ones."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import optimize
from torch import Tensor, exp, nn

Curve = Callable[[tuple[Tensor, ...], Tensor], Tensor]


@dataclass(frozen=True)
class Problem:
    """`best` is the least-squares fit, with its standard `deviations` and its sum of `squares`."""

    curve: Curve
    x: Tensor
    y: Tensor
    start: Tensor
    best: Tensor
    deviations: Tensor
    squares: float

    @property
    def scale(self) -> Tensor:
        return self.y.square().mean().sqrt()

    @property
    def data(self) -> tuple[Tensor, Tensor]:
        return self.x, self.y / self.scale

    @property
    def target(self) -> float:
        """The mean squared error that an error of one standard deviation would give."""
        freedom = len(self.y) - len(self.start)
        return self.squares / float(self.y.square().sum()) * (1 + 1 / freedom)

    def error(self, relative: Tensor) -> float:
        """That of the worst parameter, in standard deviations."""
        return float(((relative * self.start - self.best).abs() / self.deviations).max())


class Model(nn.Module):
    """Parameters relative to their starting values, and an output of unit size."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.curve, self.start, self.scale = problem.curve, problem.start, problem.scale
        self.relative = nn.Parameter(torch.ones_like(problem.start))

    def forward(self, x: Tensor) -> Tensor:
        return self.curve((self.relative * self.start).unbind(), x) / self.scale


def exponentials(b: tuple[Tensor, ...], x: Tensor) -> Tensor:
    return sum(size * exp(-rate * x) for size, rate in zip(b[::2], b[1::2], strict=True))


def rational(b: tuple[Tensor, ...], x: Tensor) -> Tensor:
    """Numerator and denominator have the same degree, and the latter starts with 1."""
    degree = len(b) // 2
    above = sum(c * x**k for k, c in enumerate(b[: degree + 1]))
    return above / (1 + sum(c * x**k for k, c in enumerate(b[degree + 1 :], start=1)))


def seasons(b: tuple[Tensor, ...], x: Tensor) -> Tensor:
    waves = zip(b[1::3], b[2::3], b[3::3], strict=True)
    turns = 2 * torch.pi * x
    return b[0] + sum(
        c * (turns / period).cos() + s * (turns / period).sin() for period, c, s in waves
    )


NIST: dict[str, Curve] = {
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

# The curve, the range and number of x, and the relative noise; the true parameters; the start.
SIMULATED = {
    "rational 2/2": (
        rational, (10, 370, 150), 3e-3,
        [2, -0.15, 3e-3, -2e-3, 2.5e-5], [1.4, -0.2, 2e-3, -1.4e-3, 2e-5],
    ),
    "rational 3/3": (
        rational, (15, 850, 200), 5e-3,
        [1, -0.1, 4e-3, -1.5e-6, -6e-3, 2.5e-4, -1.2e-7],
        [1.2, -0.12, 5e-3, -1e-6, -5e-3, 1e-4, -1e-7],
    ),
    "rational 3/3, near a pole": (
        rational, (-3, 2.2, 40), 1e-2,
        [1300, 1500, 580, 75, 0.97, 0.4, 0.05], [1250, 1450, 500, 70, 1, 0.42, 0.05],
    ),
    "rational 4/4": (
        rational, (0, 6, 80), 1e-5,
        [1, -2, 3, -1, 0.5, 0.5, 2, -0.6, 0.3], [1.3, -1.5, 2, -1.2, 0.4, 0.7, 1.5, -0.5, 0.4],
    ),
    "rational with a flat valley": (
        lambda b, x: b[0] * (x**2 + b[1] * x) / (x**2 + b[2] * x + b[3]), (0.06, 4, 30), 2e-2,
        [0.2, 0.2, 0.12, 0.14], [0.26, 0.4, 0.4, 0.4],
    ),
    "2 exponentials and a constant": (
        lambda b, x: b[0] + exponentials(b[1:], x), (0, 320, 33), 2e-3,
        [0.4, 2, 0.013, -1.5, 0.022], [0.5, 1.5, 0.01, -1, 0.02],
    ),
    "3 exponentials": (
        exponentials, (0, 1.2, 25), 1e-6, [0.1, 1, 0.9, 3, 1.5, 5], [0.4, 0.6, 3.5, 4, 4, 6.5],
    ),
    "3 exponentials, 13 digits": (
        exponentials, (0, 1.2, 25), 1e-13, [0.1, 1, 0.9, 3, 1.5, 5], [0.4, 0.6, 3.5, 4, 4, 6.5],
    ),
    "4 exponentials": (
        exponentials, (0, 4, 60), 1e-6,
        [1, 0.5, 2, 1.5, 1.5, 4, 1, 10], [0.7, 0.3, 1, 1, 2, 5, 2, 14],
    ),
    "thermistor": (
        lambda b, x: b[0] * exp(b[1] / (x + b[2])), (50, 125, 16), 2e-4,
        [0.006, 6200, 345], [0.02, 4000, 250],
    ),
    "shifted power": (
        lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]), (7.5, 12, 150), 6e-5,
        [-2500, 47, 0.93], [-1500, 45, 0.85],
    ),
    "growth": (
        lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]), (1, 15, 15), 4e-2,
        [700, 5.3, 0.76, 1.3], [600, 4, 0.6, 1],
    ),
    "narrow line on a slope": (
        lambda b, x: b[0] + b[1] * x + b[2] / (1 + ((x - b[3]) / b[4]) ** 2), (980, 1020, 80), 1e-4,
        [100, 0.01, 5, 1003, 2], [80, 0.02, 3, 1001, 3],
    ),
    "3 seasons": (
        seasons, (1, 168, 168), 0.2,
        [10, 12, 3, 0.5, 44, -1.6, 0.5, 27, 0.3, 1.5],
        [10.5, 12.1, 2.5, 0.6, 43, -1.2, 0.4, 26, -0.1, 1.2],
    ),
}  # fmt: skip


def nist(folder: Path, name: str, start: int = 2) -> Problem:
    text = (folder / f"{name}.dat").read_text()
    *starts, best, deviations = _table(re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE)).T
    y, x = _table(text.splitlines()[60:]).T
    squares = float(re.findall(r"Residual Sum of Squares:(.*)", text)[0])
    return Problem(NIST[name], x, y, starts[start - 1], best, deviations, squares)


def simulated(name: str, seed: int = 0) -> Problem:
    """SciPy supplies the reference fit, from the true parameters."""
    curve, grid, noise, truth, start = SIMULATED[name]
    truth, start = (torch.tensor(values, dtype=torch.float64) for values in (truth, start))
    x = torch.linspace(*grid, dtype=torch.float64)
    y = curve(truth.unbind(), x)
    errors = torch.from_numpy(np.random.default_rng(seed).normal(size=len(x)))
    y = y + noise * y.square().mean().sqrt() * errors
    fit = least_squares(curve, x, y, truth, ftol=1e-15, xtol=1e-15, gtol=1e-15)
    best = torch.from_numpy(fit.x) * truth
    jacobian = torch.autograd.functional.jacobian(
        lambda b: curve((b * truth).unbind(), x), best / truth
    )
    spread = torch.linalg.pinv(jacobian, rtol=0).norm(dim=1) * truth.abs()
    squares = float((curve(best.unbind(), x) - y).square().sum())
    deviations = spread * (squares / (len(x) - len(truth))) ** 0.5
    return Problem(curve, x, y, start, best, deviations, squares)


def least_squares(
    curve: Curve, x: Tensor, y: Tensor, start: Tensor, **options: float
) -> optimize.OptimizeResult:
    """SciPy's fit, with parameters relative to `start` and a Jacobian by differences."""

    def residuals(relative: np.ndarray) -> np.ndarray:
        return (curve((torch.from_numpy(relative) * start).unbind(), x) - y).numpy()

    return optimize.least_squares(residuals, np.ones(len(start)), method="lm", **options)


def _table(lines: list[str]) -> Tensor:
    rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
    return torch.tensor(rows, dtype=torch.float64)
