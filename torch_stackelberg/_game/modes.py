"""A cheap model of the flow: the few stiffest directions decay, and all others stand still."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .flow import Field


def spectrum(
    product: Callable[[Tensor], Tensor], like: Tensor, rank: int, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Lanczos estimates of a symmetric operator's extreme eigenvalues, with vectors as rows.

    With a `mask`, the operator is restricted to those coordinates.
    """
    own = torch.ones_like(like) if mask is None else mask.to(like.dtype)
    rank = min(rank, int(own.count_nonzero()))
    generator = torch.Generator("cpu").manual_seed(0)
    basis, images = like.new_zeros(2, rank, len(like))
    vector = torch.zeros_like(like)
    for k in range(rank):
        size = vector.norm()
        vector = _orthogonal(vector, basis[:k])
        if not vector.norm() > size * torch.finfo(like.dtype).eps ** 0.5:  # Start, or start anew.
            fresh = torch.randn(len(like), generator=generator, device=generator.device)
            vector = _orthogonal(fresh.to(like) * own, basis[:k])
        basis[k] = vector / vector.norm()
        images[k] = vector = (product(basis[k]) * own).nan_to_num(0.0, 0.0, 0.0)
    small = basis @ images.T
    values, rotation = torch.linalg.eigh(((small + small.T) / 2).cpu().double())
    return values.to(like), rotation.T.to(like) @ basis


def _orthogonal(vector: Tensor, basis: Tensor) -> Tensor:
    for _ in range(2):  # Once leaves too much rounding error.
        vector = vector - (basis @ vector) @ basis
    return vector


def field_spectrum(
    field: Field, theta: Tensor, rank: int, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    return spectrum(lambda vector: field.curvature(theta, vector[None])[0], theta, rank, mask)


def largest_curvature(field: Field, theta: Tensor, rank: int = 10) -> float:
    return float(field_spectrum(field, theta, rank)[0].abs().max())


@dataclass(frozen=True)
class Modes:
    """Along each row of `vectors`, a stage takes a deviation x to `decay` x + `gain` v.

    Elsewhere the decay is 1 and the gain is the stage's `duration`.
    """

    vectors: Tensor
    decay: Tensor
    gain: Tensor
    duration: float

    @classmethod
    def of(cls, curvatures: Tensor, vectors: Tensor, step: float, substeps: int) -> "Modes":
        factor = (1 - step * curvatures).clamp(0, 1)
        rate = (step * curvatures).clamp(min=0)
        decay = factor**substeps
        gain = step * torch.where(rate > 1e-4, (1 - decay) / rate, substeps)
        return cls(vectors, decay, gain, step * substeps)

    @classmethod
    def flat(cls, like: Tensor, duration: float) -> "Modes":
        """The model in which no direction decays."""
        return cls(like.new_empty(0, len(like)), like.new_empty(0), like.new_empty(0), duration)

    def carry(self, deviation: Tensor, stages: Tensor | int) -> Tensor:
        """What is left of `deviation` after so many stages; a column of counts gives rows."""
        if not len(self.vectors):
            return deviation
        return deviation + ((deviation @ self.vectors.T) * (self.decay**stages - 1)) @ self.vectors

    def response(self, velocity: Tensor) -> Tensor:
        """The deviation after the stages in which the rows of `velocity` were added."""
        left = torch.arange(len(velocity), device=velocity.device).flip(0)[:, None]
        modal = (velocity @ self.vectors.T) * (self.gain * self.decay**left - self.duration)
        return self.duration * velocity.sum(0) + modal.sum(0) @ self.vectors
