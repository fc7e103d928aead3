"""The flow under torchdiffeq's Runge-Kutta methods."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .flow import Field, Flow

FIXED_STEP = ("euler", "midpoint", "heun2", "heun3", "rk4")
ADAPTIVE = ("adaptive_heun", "fehlberg2", "bosh3", "dopri5", "dopri8")


@dataclass(frozen=True)
class OdeFlow(Flow):
    """Each stage is an initial value problem of its own, so no step crosses a control's jump.

    The costate is swept back through the very steps that the method took, which makes it the exact
    gradient of the computed cost for those step sizes.
    """

    method: str = "rk4"
    tolerance: float = 1e-8  # For the adaptive methods, relative to the size of θ.

    def advance(self, theta: Tensor, v: Tensor, stage: int) -> tuple[Tensor, Tensor]:
        from torchdiffeq import odeint  # Slow to import, and only these methods need it.

        def rate(time: Tensor, state: Tensor) -> Tensor:
            """θ and its mean energy, in a time that runs from 0 to 1 over the stage."""
            weights = state[..., :-1]
            velocity = self.duration * (v - _Gradient.apply(weights, self.field))
            return torch.cat([velocity, weights.square().sum(-1, keepdim=True) / 2], -1)

        start = torch.cat([theta, torch.zeros_like(theta[..., :1])], -1)
        times = torch.linspace(0, 1, self.substeps + 1, dtype=theta.dtype, device=theta.device)
        if self.method in FIXED_STEP:
            end = odeint(rate, start, times, method=self.method)[-1]
        else:
            floor = self.tolerance * (float(theta.detach().abs().max()) or 1.0)
            options = {
                "first_step": 1 / self.substeps,
                "step_t": times[-1:],
                "max_num_steps": 10_000,
                "dtype": _widest_type(theta.device),  # Of the times, by default float64
            }
            try:
                end = odeint(
                    rate, start, times[[0, -1]], method=self.method,
                    rtol=self.tolerance, atol=floor, options=options,
                )[-1]  # fmt: skip
            except AssertionError:  # How torchdiffeq reports a state or a step that ran away.
                end = (start + v.sum()) * torch.nan
        return end[..., :-1], self.duration * end[..., -1].sum()

    @torch.enable_grad()
    def pull_back(
        self, theta: Tensor, v: Tensor, p: Tensor, a: Tensor, stage: int
    ) -> tuple[Tensor, Tensor]:
        inputs = (v.detach().requires_grad_(), theta.detach().requires_grad_())
        outputs = self.advance(inputs[1], inputs[0], stage)
        pulled = [
            torch.autograd.grad(outputs, inputs, (costate, weight.reshape(())), retain_graph=True)
            for costate, weight in zip(p, a, strict=True)
        ]
        by_control, by_state = map(torch.stack, zip(*pulled, strict=True))
        return by_control / self.duration, by_state


@functools.cache
def _widest_type(device: torch.device) -> torch.dtype:
    try:
        torch.zeros((), dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):  # As on Apple's GPUs
        return torch.float32
    return torch.float64


class _Gradient(torch.autograd.Function):
    """∇J0 as a differentiable function that keeps none of the model's activations."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, field: Field) -> Tensor:
        ctx.theta, ctx.field = theta.detach().contiguous(), field
        return field.gradient(ctx.theta)

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> tuple[Tensor, None]:
        return ctx.field.curvature(ctx.theta, vector.contiguous()[None])[0], None
