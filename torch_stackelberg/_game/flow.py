"""The controlled gradient flow θ' = −∇J0(θ) + v, and its costate.

v is the sum of the agents' controls. It is constant over a *stage* of one or more steps. A sweep
keeps only the states between stages, and the way back recomputes those inside a stage.
Tensors may carry an extra axis before the last, to sweep several time slices at once.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Field(Protocol):
    """The training loss J0, as far as the flow needs it. The caller may overwrite the results."""

    def gradient(self, theta: Tensor) -> Tensor: ...

    def curvature(self, theta: Tensor, vectors: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Flow(ABC):
    field: Field  # J0
    step: float  # h
    substeps: int = 1  # steps per stage

    @property
    def duration(self) -> float:
        return self.step * self.substeps

    def field_at(self, stage: int) -> Field:
        return self.field

    def forward(self, states: Tensor, velocity: Tensor, first: int) -> Tensor:
        """Sweep from `states[0]`, which is at stage `first`, and fill in `states[1:]`.

        Returns ∫ ½|θ|².
        """
        energy = states.new_zeros(())
        for row, v in enumerate(velocity):
            states[row + 1], gained = self.advance(states[row], v)
            energy += gained
        return energy

    def backward(
        self,
        states: Tensor,
        velocity: Tensor,
        costates: Tensor,
        weights: Tensor,
        first: int,
        means: Tensor,
    ) -> Tensor:
        """Sweep one costate per agent back from `costates`; `weights` holds each agent's a.

        Each agent's mean costate over each stage is written to `means`. Returns the costates at
        the start, which are not computed at time 0, where nothing depends on them.
        """
        weights = weights.view(-1, *[1] * (costates.ndim - 1))
        for row in reversed(range(len(velocity))):
            means[:, row], costates = self.pull_back(
                states[row], velocity[row], costates, weights, first + row
            )
        return costates

    @abstractmethod
    def advance(self, theta: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The state after one stage, and ∫ ½|θ|² over it."""

    @abstractmethod
    def pull_back(
        self, theta: Tensor, v: Tensor, p: Tensor, a: Tensor, stage: int
    ) -> tuple[Tensor, Tensor]:
        """The mean costate over the stage that starts at `theta`, and the costate before it."""


@dataclass(frozen=True)
class EulerFlow(Flow):
    """θ_{j+1} = θ_j + h (−∇J0(θ_j) + v),   p_j = (I − h H_j) p_{j+1} + h a θ_j."""

    def forward(self, states: Tensor, velocity: Tensor, first: int) -> Tensor:
        if self.substeps > 1:
            return super().forward(states, velocity, first)
        # With every state stored, the arithmetic can be done for all steps at once.
        torch.mul(velocity, self.step, out=states[1:])
        for stage, (theta, following) in enumerate(itertools.pairwise(states), start=first):
            following.sub_(self.field_at(stage).gradient(theta), alpha=self.step).add_(theta)
        return square(states[:-1]) * (self.step / 2)

    def advance(self, theta: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        states = self.inside(theta, v)
        energy = sum(map(square, states[1:]), square(theta))
        return self._next(states[-1], v), energy * (self.step / 2)

    def pull_back(
        self, theta: Tensor, v: Tensor, p: Tensor, a: Tensor, stage: int
    ) -> tuple[Tensor, Tensor]:
        total = None
        for step, state in reversed(list(enumerate(self.inside(theta, v)))):
            total = p if total is None else total + p
            if stage or step:
                product = self.field_at(stage).curvature(state, p)
                p = p.addcmul(a, state, value=self.step).sub_(product, alpha=self.step)
        assert total is not None
        return total if self.substeps == 1 else total / self.substeps, p

    def inside(self, theta: Tensor, v: Tensor) -> list[Tensor]:
        """The state before each step of a stage."""
        states = [theta]
        for _ in range(self.substeps - 1):
            states.append(self._next(states[-1], v))
        return states

    def _next(self, theta: Tensor, v: Tensor) -> Tensor:
        """A flow whose field differs by stage has several steps only in a single stage."""
        return self.field.gradient(theta).sub_(v).mul_(-self.step).add_(theta)


def square(tensor: Tensor) -> Tensor:
    """The sum of the squares of all entries."""
    return tensor.flatten().dot(tensor.flatten())
