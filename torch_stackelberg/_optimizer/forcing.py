"""Hands the base ∇J0 − u1 in place of the user's gradient, and gives that back afterwards."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._objective.shards import joined_like, local


class Forcing:
    def __init__(self, base: Optimizer) -> None:
        self.base = base
        self._kept: dict[Tensor, Tensor | None] = {}

    def apply(self, forces: dict[Tensor, Tensor]) -> None:
        if not forces:
            return
        self._kept = {p: p.grad for p in forces}
        if (scale := getattr(self.base, "grad_scale", None)) is not None:  # A fused base unscales.
            scaled = torch._foreach_mul(list(forces.values()), scale.squeeze())
            forces = dict(zip(forces, scaled, strict=True))
        plain = {
            p: local(g)
            for p, g in self._kept.items()
            if g is not None and not (g.is_sparse or g.requires_grad)
        }
        sums = torch._foreach_sub([*plain.values()], [forces[p] for p in plain]) if plain else ()
        for p, total in zip(plain, sums, strict=True):
            p.grad = joined_like(total, p)
        for p, g in self._kept.items():
            if p not in plain:
                with torch.enable_grad():  # A second-order base differentiates the gradient again.
                    total = -forces[p] if g is None else -forces[p] + g
                is_sparse = (
                    isinstance(self.base, torch.optim.SparseAdam) if g is None else g.is_sparse
                )
                p.grad = total.to_sparse(1) if is_sparse else joined_like(total, p)

    def undo(self) -> None:
        for p, gradient in self._kept.items():
            p.grad = gradient
        self._kept = {}
