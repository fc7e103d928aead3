"""Fit the Michaelis-Menten law v = V s / (K + s) with each of the three algorithms.

    python examples/curve_fitting.py [--output runs/curve_fitting]

The measurements are simulated, and divided by a bootstrap. The leader steers V towards a target on
the validation set, while the follower regularises K.
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import nn

from torch_stackelberg import solve, split

TRUE_V, TRUE_K, NOISE = 2.0, 0.5, 0.05
TARGET = 1.1 * NOISE**2


class MichaelisMenten(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.V = nn.Parameter(torch.tensor(1.5))
        self.K = nn.Parameter(torch.tensor(0.7))

    def forward(self, substrate: torch.Tensor) -> torch.Tensor:
        return self.V * substrate / (self.K + substrate)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", type=Path, default=Path("runs/curve_fitting"))
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
substrate = torch.linspace(0.05, 4, 80)
rate = TRUE_V * substrate / (TRUE_K + substrate) + NOISE * torch.randn(80)
train, val = split((substrate, rate), 0.3, replacement=True, seed=0)

figure = Figure(figsize=(11, 4), layout="constrained")
fit, convergence = figure.subplots(1, 2)
fit.plot(*train, ".", color="0.6", label="training")
fit.plot(*val, "k.", label="validation")
for algorithm, style in (("gradient", "-"), ("augmented", "--"), ("intermediate", ":")):
    model = MichaelisMenten()
    solution = solve(
        model, train, val, loss_fn=F.mse_loss, target=TARGET, leader=["V"], algorithm=algorithm
    )
    print(
        f"{algorithm:>12}: {solution.status} after {solution.iterations} iterations, "
        f"V = {model.V.item():.4f}, K = {model.K.item():.4f}, val loss {solution.val_loss:.5f}"
    )
    fit.plot(substrate, model(substrate).detach(), style, label=algorithm)
    convergence.semilogy(
        [record["residual"] for record in solution.history], style, label=algorithm
    )

fit.set(
    title=f"Fits; the truth is V = {TRUE_V}, K = {TRUE_K}", xlabel="substrate s", ylabel="rate v"
)
convergence.set(title="Residual; it jumps when the multiplier is updated", xlabel="iteration")
fit.legend()
convergence.legend()
figure.savefig(output / "algorithms.png", dpi=120)
solution.plot().savefig(output / "solution.png", dpi=120)
print(f"Plots: {output / 'algorithms.png'}, {output / 'solution.png'}")
