"""One player: what it pays, and what it may do."""

from dataclasses import dataclass

import torch
from torch import Tensor

FOLLOWER, LEADER = "follower", "leader"

Controls = dict[str, Tensor]  # By role, with one row per stage. Never changed in place.


@dataclass(frozen=True)
class Agent:
    """Pays ∫ a/2 |θ|² + ε/2 |u|² for a control u on `mask` with |u| ≤ `bound`."""

    state_cost: float  # a: 1 for the leader, α for the follower
    control_cost: float  # ε for the leader, β for the follower
    mask: Tensor | None = None  # P1 or P2
    bound: float | None = None

    def own(self, vector: Tensor) -> Tensor:
        return vector if self.mask is None else torch.where(self.mask, vector, 0.0)

    def gradient(self, control: Tensor, costate: Tensor) -> Tensor:
        """g = P p + ε u."""
        return self.own(costate).add(control, alpha=self.control_cost)

    def clip(self, control: Tensor) -> Tensor:
        if self.bound is None:
            return control
        return control.clamp(-self.bound, self.bound)

    def residual(self, control: Tensor, gradient: Tensor) -> Tensor:
        """u − clip(u − g), in a form that loses no digits when g is small."""
        if self.bound is None:
            return gradient
        return gradient.clamp(control - self.bound, control + self.bound)

    def unsaturated(self, control: Tensor, gradient: Tensor) -> Tensor:
        """The coordinates that the agent owns and that no bound is holding back."""
        free = torch.ones_like(control, dtype=torch.bool)
        if self.bound is not None:
            free = (control.abs() < self.bound) | (control * gradient > 0)
        return free if self.mask is None else free & self.mask
