"""`solve` against autograd through torchdiffeq's `odeint` with L-BFGS on the controls.

Usage: python -m benchmarks.solver

The leader acts alone with a fixed multiplier, under Euler steps in float64. Both methods stop when
the gradient has fallen to TOL of its first size. Times are CPU times on one thread. Memory is
measured in a process of its own. Results are kept in runs/solver.jsonl and runs/odeint.jsonl.
"""

import contextlib
import dataclasses
import subprocess
import sys
import time
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torchdiffeq import odeint

from benchmarks.common.markdown import head, row
from benchmarks.common.memory import EAGER_FREE, Peak
from benchmarks.common.store import Store
from benchmarks.solving.networks import Network

TOL = 1e-4
LIMIT = 600.0  # Seconds for one run
SIZE = {"hidden": 32, "examples": 256, "steps": 256, "dtype": torch.float64}  # 1,377 parameters
CASES = {
    "mild": Network(horizon=1.0, beta=1.0, leader_cost=1.0, multiplier=5.0, **SIZE),
    "firm": Network(horizon=1.0, beta=1.0, leader_cost=1.0, multiplier=20.0, **SIZE),
    "long": Network(horizon=2.0, beta=1.0, leader_cost=1.0, multiplier=20.0, **SIZE),
    "cheap leader": Network(horizon=2.0, beta=1.0, leader_cost=0.1, multiplier=20.0, **SIZE),
}


class Run(NamedTuple):
    converged: bool
    cost: float
    iterations: int
    seconds: float


def with_solve(problem: Network) -> Run:
    began = time.process_time()
    solution = problem.solve(
        alpha=0, tol=TOL, callback=lambda _: time.process_time() - began > LIMIT
    )
    cost = solution.history[-1]["leader_cost"] + problem.multiplier * solution.val_loss
    return Run(solution.converged, cost, solution.iterations, time.process_time() - began)


class Finished(Exception):
    pass


def with_autograd(problem: Network, most: int = 10_000) -> Run:
    began = time.process_time()
    model, train, val = problem.build()
    shapes = {name: p.shape for name, p in model.named_parameters()}
    start = torch.nn.utils.parameters_to_vector(model.parameters()).detach().requires_grad_()
    h = problem.horizon / problem.steps
    times = torch.linspace(0, problem.horizon, problem.steps + 1, dtype=start.dtype)
    scaled = start.new_zeros(problem.steps, len(start), requires_grad=True)  # √h u
    seen = []

    def loss(theta: Tensor, data: tuple) -> Tensor:
        pieces = theta.split([shape.numel() for shape in shapes.values()])
        parameters = {
            name: piece.view(shape)
            for (name, shape), piece in zip(shapes.items(), pieces, strict=True)
        }
        return F.mse_loss(torch.func.functional_call(model, parameters, data[0]), data[1])

    def closure() -> Tensor:
        optimizer.zero_grad()
        rows = (scaled / h**0.5).unbind()

        def rate(t: Tensor, theta: Tensor) -> Tensor:
            return (
                rows[round(float(t) / h)]
                - torch.autograd.grad(loss(theta, train), theta, create_graph=True)[0]
            )

        states = odeint(rate, start, times, method="euler")
        cost = h / 2 * states[:-1].square().sum() + problem.leader_cost / 2 * scaled.square().sum()
        cost = cost + problem.multiplier * loss(states[-1], val)
        cost.backward()
        seen.append((cost.item(), float(scaled.grad.norm())))
        is_late = len(seen) >= most or time.process_time() - began > LIMIT
        if is_late or seen[-1][1] <= TOL * seen[0][1]:
            raise Finished
        return cost

    limits = {"max_iter": most, "tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS(
        [scaled], history_size=10, line_search_fn="strong_wolfe", **limits
    )
    with contextlib.suppress(Finished):
        optimizer.step(closure)
    converged = seen[-1][1] <= TOL * seen[0][1]
    cost = seen[-1][0] if converged else min(seen)[0]
    return Run(converged, cost, len(seen), time.process_time() - began)


METHODS = {"solver": with_solve, "odeint": with_autograd}
# The rival's memory has reached its peak once the 10 pairs of L-BFGS are there.
FOR_MEMORY = {"solver": with_solve, "odeint": partial(with_autograd, most=14)}


def peak_memory(method: str, case: str) -> float:
    command = [sys.executable, "-m", __spec__.name, method, case]
    return float(subprocess.check_output(command, env=EAGER_FREE))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for method in FOR_MEMORY.values():  # Imports and first calls belong to the baseline.
        method(dataclasses.replace(CASES["mild"], steps=16))
    if sys.argv[1:]:
        meter = Peak()
        FOR_MEMORY[sys.argv[1]](CASES[sys.argv[2]])
        sys.exit(print(meter.mebibytes()))

    head("To the same tolerance", ["Method", "Converged", "Cost", "Iterations", "Seconds", "MiB"])
    for case, problem in CASES.items():
        for name, method in METHODS.items():
            run = Run(*Store(name).get([case], method, problem))
            memory = Store(name).get([case, "memory"], peak_memory, name, case)
            row(case, name, run.converged, f"{run.cost:.5f}", *run[2:], round(memory))
