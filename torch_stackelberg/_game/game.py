"""The game: both agents' costs and their gradients, from exact sweeps of the flow."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from .agent import LEADER, Agent, Controls
from .constraint import Constraint
from .flow import Field, Flow
from .slices import Slices


class Validation(Field, Protocol):
    """The validation loss Φ."""

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass
class Path:
    """Where a pair of controls leads. `states` holds this rank's part."""

    controls: Controls
    states: Tensor
    end: Tensor  # θ(T)
    energy: float  # ∫ ½|θ|²
    validation: Validation | None

    @cached_property
    def _validated(self) -> tuple[Tensor, Tensor]:
        assert self.validation is not None
        return self.validation.value_and_gradient(self.end)

    @property
    def val_loss(self) -> float:
        return float(self._validated[0])

    @property
    def val_gradient(self) -> Tensor:
        return self._validated[1]


@dataclass
class Game:
    """A gradient here is that of the cost per unit of time: autograd's, over a stage's duration."""

    flow: Flow
    start: Tensor  # θ(0)
    agents: dict[str, Agent]  # Those that act, the follower first
    validation: Validation | None
    constraint: Constraint
    slices: Slices
    # In place of `validation`, for a game that ends before the run does: p(T) by role and state
    final_costate: Callable[[str, Tensor], Tensor] | None = None

    @property
    def horizon(self) -> float:
        return self.flow.duration * self.slices.stages

    def idle(self) -> Controls:
        return {role: self._zeros() for role in self.agents}

    def velocity(self, controls: Controls) -> Tensor:
        parts = list(controls.values())
        return sum(parts[1:], parts[0]) if parts else self._zeros()

    def forward(self, controls: Controls) -> Path:
        slices, energy = self.slices, 0.0
        states = self.start.new_empty(len(slices.rows) + 1, len(self.start))

        def sweep(start: Tensor) -> Tensor:
            nonlocal energy
            states[0] = start
            energy = float(self.flow.forward(states, self.velocity(controls), slices.rows.start))
            return states[-1]

        slices.relay(sweep, self.start)
        end = slices.at_end(states[-1])
        return Path(controls, states, end, slices.ranks.total(energy)[0], self.validation)

    def costates(self, path: Path, ends: Tensor, weights: Tensor) -> Tensor:
        """Each stage's mean costate, for each row of `ends` with its running weight a."""
        means = ends.new_empty(len(ends), len(self.slices.rows), len(self.start))

        def sweep(costates: Tensor) -> Tensor:
            velocity, first = self.velocity(path.controls), self.slices.rows.start
            return self.flow.backward(path.states, velocity, costates, weights, first, means)

        self.slices.relay(sweep, ends, back=True)
        return means

    def agent_costates(self, path: Path, roles: Sequence[str]) -> Tensor:
        """Each stage's mean costate, for each of these agents."""
        return self.costates(path, self.final_costates(path, roles), self.state_costs(roles))

    def gradient(self, path: Path, role: str) -> Tensor:
        return self.agents[role].gradient(path.controls[role], self.agent_costates(path, [role])[0])

    def final_costates(self, path: Path, roles: Sequence[str]) -> Tensor:
        """p(T): λ̂ ∇Φ for the leader, and 0 for the follower."""
        ends = self.start.new_zeros(len(roles), len(self.start))
        for end, role in zip(ends, roles, strict=True):
            if self.final_costate:
                end.copy_(self.final_costate(role, path.end))
            elif role == LEADER:
                torch.mul(path.val_gradient, self.constraint.estimate(path.val_loss), out=end)
        return ends

    def state_costs(self, roles: Sequence[str]) -> Tensor:
        return self.start.new_tensor([self.agents[role].state_cost for role in roles])

    def running_cost(self, path: Path, role: str) -> float:
        """J1 or J2."""
        agent, control = self.agents[role], path.controls[role]
        return agent.state_cost * path.energy + agent.control_cost / 2 * self.dot(control, control)

    def cost(self, path: Path, role: str) -> float:
        """What the agent minimises; infinite where the flow or the loss has broken down."""
        cost = self.running_cost(path, role)
        if role == LEADER:
            cost += (
                self.constraint.cost(path.val_loss) if math.isfinite(path.val_loss) else math.inf
            )
        return cost if math.isfinite(cost) else math.inf

    def dot(self, a: Tensor, b: Tensor) -> float:
        """∫ a · b over the whole horizon."""
        return self.flow.duration * self.slices.ranks.total(float(a.flatten().dot(b.flatten())))[0]

    def residual(self, role: str, control: Tensor, gradient: Tensor) -> float:
        residual = self.agents[role].residual(control, gradient)
        return math.sqrt(self.dot(residual, residual))

    def _zeros(self) -> Tensor:
        return self.start.new_zeros(()).expand(len(self.slices.rows), len(self.start))
