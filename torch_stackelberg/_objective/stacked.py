"""The same objective at several weight vectors at once, through `vmap`."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._model.user_loss import BatchLoss
from .objective import Objective

_WORTHWHILE = 0.85  # The share of the time in turn that a stacked pass has to beat.


class Stacked:
    """Gradients and curvature products for a matrix with one θ per row."""

    def __init__(self, objective: Objective) -> None:
        self._evaluator, self._weights = objective.evaluator, objective.weights
        self._batches = objective.batches
        self._module = _Loss(self._evaluator.model.module, self._evaluator.batch_loss)
        names: dict[Tensor, str] = {p: name for name, p in self._module.named_parameters()}
        self._names = [names[p] for p in self._weights.parameters]

    @torch.enable_grad()
    def gradient(self, theta: Tensor) -> Tensor:
        theta = theta.detach().requires_grad_()
        gradients = (_vector_jacobian(loss, theta) for loss in self._losses(theta))
        return sum(gradients, torch.zeros_like(theta))

    @torch.enable_grad()
    def curvature(self, theta: Tensor, vectors: Tensor) -> Tensor:
        theta, products = theta.detach().requires_grad_(), torch.zeros_like(vectors)
        for loss in self._losses(theta):
            gradient = _vector_jacobian(loss, theta, differentiable=True)
            for product, vector in zip(products, vectors, strict=True):
                product += _vector_jacobian(gradient, theta, vector)
        return products

    @torch.enable_grad()
    def curvature_and_changes(self, theta: Tensor, v: Tensor, directions: Tensor) -> Tensor:
        """For each row, ∇²J v and then ∇³J[v, w] for each w in that row of `directions`."""
        theta = theta.detach().requires_grad_()
        count = directions.shape[1]
        total = theta.new_zeros(len(theta), 1 + count, theta.shape[1])
        for loss in self._losses(theta):
            gradient = _vector_jacobian(loss, theta, differentiable=True)
            product = _vector_jacobian(gradient, theta, v, differentiable=count > 0)
            changes = (_vector_jacobian(product, theta, w) for w in directions.unbind(1))
            total += torch.stack([product.detach(), *changes], 1)
        return total

    def _losses(self, theta: Tensor) -> Iterator[Tensor]:
        evaluator, total = self._evaluator, sum(batch.weight for batch in self._batches)
        parameters = dict(zip(self._names, self._weights.split(theta), strict=True))
        for batch in self._batches:
            with evaluator.surroundings(batch, evaluator.gradient_mode, True, False) as content:
                losses = torch.vmap(self._loss, in_dims=(0, None))(parameters, content)
            yield losses.sum() * (batch.weight / total)

    def _loss(self, parameters: dict[str, Tensor], content: Any) -> Tensor:
        return torch.func.functional_call(self._module, parameters, (content,))


def _vector_jacobian(
    output: Tensor, theta: Tensor, vector: Tensor | None = None, differentiable: bool = False
) -> Tensor:
    """The gradient of output · vector. The derivatives of a polynomial end in zeros."""
    if not output.requires_grad:
        return torch.zeros_like(theta)
    return torch.autograd.grad(
        output,
        theta,
        vector,
        retain_graph=True,
        create_graph=differentiable,
        materialize_grads=True,
    )[0]


def stacked_if_faster(objective: Objective, theta: Tensor, count: int) -> Stacked | None:
    """A stacked version of `objective`, if at `count` points it gives the same products sooner."""
    points, vectors = theta.repeat(count, 1), torch.ones_like(theta).expand(1, count, -1)
    stacked = Stacked(objective)
    alone, together = [], []
    for _ in range(3):
        start = time.perf_counter()
        expected = objective.curvature(theta, vectors[:, 0])[0].cpu()
        middle = time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # About operators that vmap runs in a loop.
                found = stacked.curvature(points, vectors)[0, -1].cpu()
        except Exception:  # The model ran without vmap just now, so vmap is the cause.
            return None
        alone.append(middle - start)
        together.append(time.perf_counter() - middle)
    agrees = (found - expected).norm() <= 1e3 * objective.weights.precision * expected.norm()
    return stacked if agrees and min(together) < _WORTHWHILE * count * min(alone) else None


class _Loss(nn.Module):
    def __init__(self, model: nn.Module, batch_loss: BatchLoss) -> None:
        super().__init__()
        self.model, self.batch_loss = model, batch_loss

    def forward(self, content: Any) -> Tensor:
        return self.batch_loss(self.model, content)
