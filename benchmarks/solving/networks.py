"""The problems on which `solve` is timed: tanh networks with biased training targets.

`python -m benchmarks.networks` times both equilibria on them, in CPU seconds on one thread.
"""

import time
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.common.markdown import head, row
from torch_stackelberg import Solution, solve


@dataclass(frozen=True)
class Network:
    horizon: float
    beta: float
    leader_cost: float
    multiplier: float
    hidden: int = 48  # 2,833 parameters
    examples: int = 128
    steps: int = 64
    leader: tuple[str, ...] | None = None
    dtype: torch.dtype = torch.float32

    def build(self) -> tuple[nn.Module, tuple, tuple]:
        torch.manual_seed(0)
        width, count = self.hidden, self.examples
        layers = (
            nn.Linear(8, width),
            nn.Tanh(),
            nn.Linear(width, width),
            nn.Tanh(),
            nn.Linear(width, 1),
        )
        x = torch.randn(count + 64, 8, dtype=self.dtype)
        y = x[:, :1].sin() + 0.5 * x[:, 1:2]
        return (
            nn.Sequential(*layers).to(self.dtype),
            (x[:count], y[:count] + 0.5),
            (x[count:], y[count:]),
        )

    def solve(self, **options: Any) -> Solution:
        names = ("horizon", "steps", "beta", "leader_cost", "multiplier", "leader")
        given = {name: getattr(self, name) for name in names}
        return solve(*self.build(), loss_fn=F.mse_loss, progress=False, **given | options)


PROBLEMS = {
    "easy": Network(horizon=1.0, beta=4.0, leader_cost=2.0, multiplier=5.0),
    "wide": Network(
        horizon=1.0, beta=4.0, leader_cost=2.0, multiplier=5.0, hidden=96, examples=256
    ),
    "firm": Network(horizon=1.0, beta=4.0, leader_cost=1.0, multiplier=15.0),
    "divided": Network(horizon=2.0, beta=1.0, leader_cost=0.5, multiplier=10.0, leader=("4",)),
}


if __name__ == "__main__":
    torch.set_num_threads(1)
    PROBLEMS["easy"].solve(max_iterations=2)  # Imports and first calls
    head("Status; iterations; seconds", ["Nash", "Stackelberg", "Ratio"])
    for name, problem in PROBLEMS.items():
        cells, times = [], []
        for equilibrium in ("nash", "stackelberg"):
            began = time.process_time()
            solution = problem.solve(equilibrium=equilibrium)
            times.append(time.process_time() - began)
            cells.append(f"{solution.status}; {solution.iterations}; {times[-1]:.1f}")
        row(name, *cells, times[1] / times[0])
