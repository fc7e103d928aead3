"""`solve` with its time slices spread over the ranks.

    torchrun --standalone --nproc-per-node 2 examples/distributed_solve.py

A small network learns from biased measurements, and must end with a low loss on a few exact ones.
"""

import argparse
import time

import torch
import torch.nn.functional as F
from launch import launched
from torch import nn

from torch_stackelberg import solve

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--steps", type=int, default=64)
parser.add_argument("--slices", type=int, help="by default 8 per rank, up to 16 in all")
arguments = parser.parse_args()

torch.manual_seed(0)  # Every rank has the same data.
torch.set_default_dtype(torch.float64)
x = torch.randn(448, 8)
y = torch.sin(x[:, :1]) + 0.5 * x[:, 1:2]
train, val, test = (x[:256], y[:256] + 0.5), (x[256:320], y[256:320]), (x[320:], y[320:])
model = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))

with launched() as world:
    began = time.perf_counter()
    solution = solve(
        model.to(world.device),
        train,
        val,
        loss_fn=F.mse_loss,
        steps=arguments.steps,
        target=0.1,
        leader_cost=200.0,
        algorithm="intermediate",
        slices=arguments.slices,
        process_group=torch.distributed.group.WORLD if world.size > 1 else None,
        tol=1e-3,
    )
    if world.rank == 0:
        seconds = time.perf_counter() - began
        test_loss = F.mse_loss(model.cpu()(test[0]), test[1]).item()
        print(
            f"{solution.status} after {solution.iterations} iterations "
            f"and {seconds:.1f} s on {world.size} rank(s)"
        )
        print(f"validation loss {solution.val_loss:.4f} (target 0.1), test loss {test_loss:.4f}")
