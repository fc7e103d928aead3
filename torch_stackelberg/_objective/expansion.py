"""An objective's derivatives as dense matrices, at many weight vectors, for few weights."""

import warnings

import torch
from torch import Tensor

from .objective import Objective
from .stacked import Stacked

# The entries of one batched pass's results. Its higher derivatives keep some ten times as many.
_ENTRIES = 2**21


class Expansion:
    """Takes and returns float64 on the CPU, where small systems are solved fastest and best.

    This class visits the points in turn, which works for any model.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, self._like = objective, objective.start
        self._identity = torch.eye(len(self._like)).to(self._like)

    @property
    def precision(self) -> float:
        return self.objective.precision

    def value_and_gradient(self, point: Tensor) -> tuple[float, Tensor]:
        value, gradient = self.objective.value_and_gradient(point.to(self._like, copy=True))
        return float(value), gradient.cpu().double()

    def gradients(self, points: Tensor) -> Tensor:
        return self._gradients(points.to(self._like)).cpu().double()

    def hessians(self, points: Tensor, directions: Tensor | None = None) -> Tensor:
        """At each point, ∇²J and then ∇³J[v] for each of its `directions` (points, k, weights)."""
        if directions is None:
            directions = points.new_empty(len(points), 0, points.shape[1])
        matrices = self._hessians(points.to(self._like), directions.to(self._like)).cpu().double()
        return (matrices + matrices.mT) / 2

    def _gradients(self, points: Tensor) -> Tensor:
        return torch.stack([self.objective.gradient(point) for point in points])

    def _hessians(self, points: Tensor, directions: Tensor) -> Tensor:
        curvature, identity = self.objective.curvature, self._identity

        def at(point: Tensor, vectors: Tensor) -> Tensor:
            changes = (
                self.objective.difference(lambda x: curvature(x, identity), point, v)
                if v.any()
                else torch.zeros_like(identity)
                for v in vectors
            )
            return torch.stack([curvature(point, identity), *changes])

        return torch.stack([at(*pair) for pair in zip(points, directions, strict=True)])


class BatchedExpansion(Expansion):
    """All points in one call of the model, each repeated once for every row of its matrices."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._stacked = Stacked(objective)
        self._rows = max(_ENTRIES // max(objective.arithmetic.entries, 1), 1)

    def _gradients(self, points: Tensor) -> Tensor:
        return torch.cat([self._stacked.gradient(part) for part in points.split(self._rows)])

    def _hessians(self, points: Tensor, directions: Tensor) -> Tensor:
        count, size = points.shape
        arguments = (
            points.repeat_interleave(size, 0),
            self._identity.repeat(count, 1),
            directions.repeat_interleave(size, 0),
        )
        parts = zip(*(argument.split(self._rows) for argument in arguments), strict=True)
        rows = torch.cat([self._stacked.curvature_and_changes(*part) for part in parts])
        return rows.unflatten(0, (count, size)).transpose(1, 2)


def expand(objective: Objective) -> Expansion:
    """The batched expansion if the model allows it and it agrees with the plain one."""
    plain, theta = Expansion(objective), objective.start
    direction = torch.linspace(1, 2, len(theta)).to(theta)
    expected = objective.curvature(theta, direction[None])[0].cpu().double()
    if not objective.has_second_derivative:
        return plain
    batched = BatchedExpansion(objective)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # vmap warns of operators that it runs in a loop.
            gradient = batched.gradients(theta[None])
            hessian = batched.hessians(theta[None], direction[None, None])[0, 0]
    except Exception:  # The model ran without vmap just now, so vmap is the cause.
        return plain
    # They differ if the loss reaches a parameter by a reference from outside the model.
    error = (hessian @ direction.cpu().double() - expected).norm()
    error += (gradient - plain.gradients(theta[None])).norm()
    rounding = 1e3 * objective.precision * (hessian.norm() + gradient.norm())
    return batched if error <= rounding else plain
