"""`solve` against autograd through torchdiffeq's `odeint` with L-BFGS on the controls.

Usage: python -m benchmarks.solver

The leader acts alone with a fixed multiplier, under Euler steps in float64. Both methods stop when
the gradient has fallen to TOL of its first size. Memory is measured in a process of its own.
"""

import dataclasses
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from statistics import median
from typing import Any
from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor
from torchdiffeq import odeint

from torch_stackelberg._objective.objective import Objective

from .markdown import head, row
from .memory import EAGER_FREE, Peak
from .networks import PROBLEMS, Network

TOL = 1e-4
SIZE = {"hidden": 32, "examples": 256, "steps": 256, "dtype": torch.float64}  # 1,377 parameters
CASES = {
    "mild": Network(horizon=1.0, beta=1.0, leader_cost=1.0, multiplier=5.0, **SIZE),
    "firm": Network(horizon=1.0, beta=1.0, leader_cost=1.0, multiplier=20.0, **SIZE),
    "long": Network(horizon=2.0, beta=1.0, leader_cost=1.0, multiplier=20.0, **SIZE),
}


def with_solve(problem: Network) -> tuple[float, int]:
    """The leader's final cost, and the number of gradients."""
    solution = problem.solve(alpha=0, tol=TOL)
    assert solution.converged, solution.message
    cost = solution.history[-1]["leader_cost"] + problem.multiplier * solution.val_loss
    return cost, solution.iterations


class Converged(Exception):
    pass


def with_autograd(problem: Network) -> tuple[float, int]:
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
        if seen[-1][1] <= TOL * seen[0][1]:
            raise Converged
        return cost

    limits = {"max_iter": 1000, "tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS(
        [scaled], history_size=10, line_search_fn="strong_wolfe", **limits
    )
    try:
        optimizer.step(closure)
    except Converged:
        return seen[-1][0], len(seen)
    raise RuntimeError("L-BFGS did not reach the tolerance.")


METHODS = {"solve": with_solve, "odeint and L-BFGS": with_autograd}


def iteration_times(problem: Network) -> tuple[float, float]:
    """Median seconds for an iteration of Algorithm 1, and its ratio to the bare products in it.

    The two are timed in turn, so that they meet the same machine.
    """
    model, (x, y), _ = problem.build()
    parameters = list(model.parameters())
    vectors = [torch.randn_like(p) for p in parameters]
    calls, whole, bare, began = Counter(), [], [], 0.0

    def counted(name: str, original: Callable) -> Any:
        def call(*arguments: object) -> Tensor:
            calls[name] += 1
            return original(*arguments)

        return mock.patch.object(Objective, name, call)

    @torch.enable_grad()
    def repeat_bare(record: dict[str, float]) -> None:
        nonlocal began
        ended = time.perf_counter()
        for _ in range(calls.pop("gradient")):
            torch.autograd.grad(F.mse_loss(model(x), y), parameters)
        for _ in range(calls.pop("curvature")):
            gradients = torch.autograd.grad(F.mse_loss(model(x), y), parameters, create_graph=True)
            torch.autograd.grad(gradients, parameters, vectors)
        whole.append(ended - began)
        began = time.perf_counter()
        bare.append(began - ended)

    with counted("gradient", Objective.gradient), counted("curvature", Objective.curvature):
        problem.solve(max_iterations=8, tol=1e-12, callback=repeat_bare)
    return median(whole[1:]), median(a / b for a, b in zip(whole[1:], bare[1:], strict=True))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for method in METHODS.values():  # Imports and first calls belong to the baseline.
        method(dataclasses.replace(CASES["mild"], steps=16))
    if sys.argv[1:]:
        meter = Peak()
        METHODS[sys.argv[1]](CASES["mild"])
        sys.exit(print(meter.mebibytes()))

    head("To the same tolerance", ["Method", "Final cost", "Iterations", "Seconds"])
    for case, problem in CASES.items():
        for name, method in METHODS.items():
            began = time.perf_counter()
            cost, gradients = method(problem)
            row(case, name, f"{cost:.5f}", gradients, time.perf_counter() - began)
    head("An iteration of Algorithm 1", ["Steps", "Seconds", "Ratio to its bare products"])
    for name, steps in (("easy", 64), ("easy", 640), ("wide", 64)):
        seconds, ratio = iteration_times(dataclasses.replace(PROBLEMS[name], steps=steps))
        row(name, steps, f"{seconds:.3f}", ratio)
    head("Peak memory above the process's baseline", ["MiB"])
    for name in METHODS:
        command = [sys.executable, "-m", __spec__.name, name]
        row(name, round(float(subprocess.check_output(command, env=EAGER_FREE))))
