"""The stiffest directions of a loss, and a cheap model of the flow that is made of them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .flow import Field, Flow


def spectrum(field: Field, theta: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Lanczos estimates of the Hessian's extreme eigenvalues, with their vectors as rows."""
    rank = min(rank, len(theta))
    generator = torch.Generator("cpu").manual_seed(0)
    basis, images = theta.new_zeros(2, rank, len(theta))
    vector = torch.zeros_like(theta)
    for k in range(rank):
        size = vector.norm()
        vector = _orthogonal(vector, basis[:k])
        if not vector.norm() > size * torch.finfo(theta.dtype).eps ** 0.5:  # Start, or start anew.
            fresh = torch.randn(len(theta), generator=generator, device=generator.device)
            vector = _orthogonal(fresh.to(theta), basis[:k])
        basis[k] = vector / vector.norm()
        images[k] = vector = field.curvature(theta, basis[k, None])[0].nan_to_num(0.0, 0.0, 0.0)
    small = basis @ images.T
    values, rotation = torch.linalg.eigh(((small + small.T) / 2).cpu().double())
    return values.to(theta), rotation.T.to(theta) @ basis


def _orthogonal(vector: Tensor, basis: Tensor) -> Tensor:
    for _ in range(2):  # Once leaves too much rounding error.
        vector = vector - (basis @ vector) @ basis
    return vector


def largest_curvature(field: Field, theta: Tensor, rank: int = 10) -> float:
    return float(spectrum(field, theta, rank)[0].abs().max())


@dataclass(frozen=True)
class Modes:
    """In a stage, a deviation along each row of `vectors` shrinks by that row's `decay`.

    Without any vectors, a deviation in any direction shrinks by the one `decay`.
    """

    decay: Tensor
    vectors: Tensor | None = None

    @classmethod
    def of(cls, flow: Flow, theta: Tensor, rank: int) -> "Modes":
        """The stiffest directions at `theta`. All others stand still."""
        curvatures, vectors = spectrum(flow.field, theta, rank)
        return cls((1 - flow.step * curvatures).clamp(0, 1) ** flow.substeps, vectors)

    def carry(self, deviation: Tensor, stages: Tensor | int) -> Tensor:
        """What is left of `deviation` after so many stages; a column of counts gives rows."""
        if self.vectors is None:
            return deviation * self.decay**stages
        return deviation + ((deviation @ self.vectors.T) * (self.decay**stages - 1)) @ self.vectors
