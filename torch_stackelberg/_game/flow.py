"""The controlled gradient flow θ' = −∇J0(θ) + v, and its costate.

v is the sum of the agents' controls. It is constant over a *stage* of one or more steps. A sweep
keeps only the states between stages, and the way back recomputes those inside a stage.
Tensors may carry an extra axis before the last, to sweep several time slices at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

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

    def forward(self, states: Tensor, velocity: Tensor, first: int) -> Tensor:
        """Sweep from `states[0]`, which is at stage `first`, and fill in `states[1:]`.

        Returns ∫ ½|θ|².
        """
        energy = states.new_zeros(())
        for row, v in enumerate(velocity):
            states[row + 1], gained = self.advance(states[row], v, first + row)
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
    def advance(self, theta: Tensor, v: Tensor, stage: int) -> tuple[Tensor, Tensor]:
        """The state after one stage, and ∫ ½|θ|² over it."""

    @abstractmethod
    def pull_back(
        self, theta: Tensor, v: Tensor, p: Tensor, a: Tensor, stage: int
    ) -> tuple[Tensor, Tensor]:
        """The mean costate over the stage that starts at `theta`, and the costate before it."""


@dataclass(frozen=True)
class EulerFlow(Flow):
    """θ_{j+1} = θ_j + h (−∇J0(θ_j) + v),   p_j = (I − h H_j) p_{j+1} + h a θ_j."""

    def fields(self, stage: int) -> Sequence[Field]:
        """J0 in each step of a stage."""
        return [self.field] * self.substeps

    def advance(self, theta: Tensor, v: Tensor, stage: int) -> tuple[Tensor, Tensor]:
        energy = theta.new_zeros(())
        for field in self.fields(stage):
            energy, theta = energy + square(theta), self._next(field, theta, v)
        return theta, energy * (self.step / 2)

    def pull_back(
        self, theta: Tensor, v: Tensor, p: Tensor, a: Tensor, stage: int
    ) -> tuple[Tensor, Tensor]:
        fields, states, total = self.fields(stage), [theta], p
        for field in fields[:-1]:
            states.append(self._next(field, states[-1], v))
        for step, field in reversed(list(enumerate(fields))):
            if stage or step:
                product = field.curvature(state := states.pop(), p)
                p = product.mul_(-self.step).add_(p).addcmul_(a, state, value=self.step)
                total = total + p if step else total
        return total if len(fields) == 1 else total / len(fields), p

    def _next(self, field: Field, theta: Tensor, v: Tensor) -> Tensor:
        return field.gradient(theta).sub_(v).mul_(-self.step).add_(theta)


def square(tensor: Tensor) -> Tensor:
    """The sum of the squares of all entries."""
    return tensor.flatten().dot(tensor.flatten())
