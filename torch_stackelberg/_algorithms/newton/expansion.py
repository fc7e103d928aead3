"""An objective's derivatives as dense matrices, at many weight vectors, for few weights."""

import torch
from torch import Tensor

from ..._objective.objective import Objective
from ..._objective.stacked import stack

# The entries of one stacked pass's results. Its higher derivatives keep some ten times as many.
_ENTRIES = 2**21


class Expansion:
    """Takes and returns float64 on the CPU, where small systems are solved fastest and best.

    It visits all points in one call of the model if `vmap` can run it, and otherwise in turn.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, self.stacked = objective, stack(objective)
        self.precision, self._like = objective.precision, objective.start
        self._rows = max(_ENTRIES // max(objective.arithmetic.entries, 1), 1)

    def value_and_gradient(self, point: Tensor) -> tuple[float, Tensor]:
        value, gradient = self.objective.value_and_gradient(point.to(self._like, copy=True))
        return float(value), gradient.cpu().double()

    def gradients(self, points: Tensor) -> Tensor:
        field = self.stacked or self.objective
        return torch.vstack([field.gradient(*part) for part in self._parts(points)]).cpu().double()

    def hessians(self, points: Tensor, directions: Tensor | None = None) -> Tensor:
        """At each point, ∇²J and then ∇³J[v] for each of its `directions` (points, k, weights)."""
        (count, size), field = points.shape, self.stacked or self.objective
        directions = points.new_empty(count, 0, size) if directions is None else directions
        parts = self._parts(
            points.repeat_interleave(size, 0),  # Once for each row of its matrices
            torch.eye(size, device=points.device).repeat(count, 1),
            directions.repeat_interleave(size, 0),
        )
        rows = [field.curvature_and_changes(x, v, w.movedim(-2, 0)) for x, v, w in parts]
        joined = torch.cat(rows, 1) if self.stacked else torch.stack(rows, 1)
        matrices = joined.unflatten(1, (count, size)).transpose(0, 1).cpu().double()
        return (matrices + matrices.mT) / 2

    def _parts(self, *tables: Tensor) -> "zip[tuple[Tensor, ...]]":
        """The tables' rows, in as many at a time as one call of the model takes."""
        moved = (table.to(self._like) for table in tables)
        return zip(*(x.split(self._rows) if self.stacked else x for x in moved), strict=True)
