"""The control buffers in the optimizer's per-parameter state."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._game.agent import FOLLOWER, LEADER
from .._objective.weights import Weights

KEYS = {LEADER: "leader_control", FOLLOWER: "follower_control"}
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class ControlState(defaultdict[Tensor, Any]):
    """`optimizer.state`. A trainable parameter gets its two buffers when it is first looked up."""

    def __init__(self, slices: int) -> None:
        super().__init__(dict)
        self.slices = slices

    def __missing__(self, p: Tensor) -> dict[str, Tensor]:
        if not p.requires_grad:
            return {}
        with torch.inference_mode(False):
            self[p] = {key: p.new_zeros(self.slices, *p.shape) for key in KEYS.values()}
        return self[p]

    def __reduce__(self) -> tuple[Any, ...]:
        return ControlState, (self.slices,), None, None, iter(self.items())

    def __copy__(self) -> "ControlState":
        twin = ControlState(self.slices)
        twin.update(self)
        return twin

    copy = __copy__

    def buffer(self, role: str, p: Tensor) -> Tensor:
        """The agent's buffer, which follows its parameter to another device or type."""
        entry, key = self[p], KEYS[role]
        buffer: Tensor = entry[key]
        if buffer.dtype != p.dtype or buffer.device != p.device:
            with torch.inference_mode(False):
                buffer = entry[key] = buffer.to(p)
        return buffer

    def read(self, role: str, weights: Weights) -> Tensor:
        rows = (self.buffer(role, p).reshape(self.slices, p.numel()) for p in weights.parameters)
        return torch.cat([row.to(weights.device, weights.dtype) for row in rows], dim=1)

    def write(self, role: str, weights: Weights, control: Tensor) -> None:
        """Store `control`; a single row stands for every slice."""
        pieces = control.split(weights.sizes, dim=1)
        for p, piece in zip(weights.parameters, pieces, strict=True):
            self.buffer(role, p).copy_(piece.reshape(len(piece), *p.shape))

    def add_follower(self, base: Optimizer, row: int, step: int) -> None:
        """θ ← θ + h u2, for the parameters that the base has just stepped."""
        for group in base.param_groups:
            moving = [p for p in group["params"] if p.grad is not None and p.requires_grad]
            precise = [p for p in moving if p.itemsize > 2]
            controls, rate = [self.buffer(FOLLOWER, p)[row] for p in precise], group["lr"]
            if precise and isinstance(rate, Tensor):
                torch._foreach_add_(precise, torch._foreach_mul(controls, rate.squeeze()))
            elif precise:
                torch._foreach_add_(precise, controls, alpha=rate)
            for p in moving:
                if p.itemsize <= 2:
                    change = self.buffer(FOLLOWER, p)[row].float() * rate
                    _add_dithered(p, change, step * _GOLDEN_RATIO % 1)


def _add_dithered(p: Tensor, change: Tensor, threshold: float) -> None:
    """Add a change that rounding to 16 bits would erase, so that it is right on average.

    The sum goes to its farther neighbour on a share of the steps equal to its distance from the
    nearer one. `threshold` runs evenly through [0, 1), and is the same on every rank.
    """
    exact = p.float() + change
    near = exact.to(p.dtype)
    error = exact - near
    far = torch.nextafter(near, torch.where(error > 0, torch.inf, -torch.inf).to(p.dtype))
    p.copy_(torch.where(error.abs() > threshold * (far.float() - near).abs(), far, near))
