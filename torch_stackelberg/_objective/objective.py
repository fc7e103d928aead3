"""A mean loss on fixed batches as a function of the vector θ, with its derivatives."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._data.batches import Batch
from .._model.arithmetic import Arithmetic
from .._model.evaluator import Evaluator
from .._model.graph import Graph, inspect_graph
from .._model.parameters import Parameters


def weighted_batches(evaluator: Evaluator, batches: Iterable[Batch]) -> list[Batch]:
    """The batches that count, on the model's device, each with what its loss divides by."""
    device = evaluator.requirements.device
    moved = (dataclasses.replace(batch, content=batch.on(device)) for batch in batches)
    measured = ((batch, float(evaluator.measure(batch, exact=True)[0])) for batch in moved)
    return [dataclasses.replace(batch, divisor=weight) for batch, weight in measured if weight]


class Objective:
    """The mean loss over the examples of `batches`, with one batch's graph alive at a time.

    Curvature comes from double backward. Where that is missing or may be silently wrong, it comes
    from central differences of gradients. The parameters are left pointing at the last θ, so use
    it inside `weights.replaced_by`.
    """

    def __init__(
        self, evaluator: Evaluator, weights: Parameters, start: Tensor, batches: Sequence[Batch]
    ) -> None:
        self.evaluator, self.weights, self.start, self.batches = evaluator, weights, start, batches
        self._graph: Graph | None = None
        self._highest_derivative = 3

    @cached_property
    def arithmetic(self) -> Arithmetic:
        """What the loss on the first batch takes."""
        with torch.enable_grad(), Arithmetic() as watched:
            self._evaluate(self.start, self.batches[0])
        return watched

    @property
    def precision(self) -> float:
        """The machine epsilon of the weights or of the computation, whichever is coarser."""
        return max(self.weights.precision, self.arithmetic.precision)

    @property
    def has_second_derivative(self) -> bool:
        """False once double backward was found to be missing or untrustworthy."""
        return self._highest_derivative >= 2

    def value(self, theta: Tensor) -> Tensor:
        return self._mean(lambda batch: [self._scalar(self._evaluate(theta, batch))])[0]

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._mean(lambda batch: self._first_order(theta, batch))
        return value, gradient

    def gradient(self, theta: Tensor) -> Tensor:
        return self.value_and_gradient(theta)[1]

    def curvature(self, theta: Tensor, vectors: Tensor) -> Tensor:
        """∇²J(θ) v for each row v of `vectors`; the rows share one graph."""
        exact = self._by_autograd(2, lambda batch: self._second_order(theta, vectors, batch))
        if exact is not None:
            return exact
        return torch.stack([self.difference(self.gradient, theta, v) for v in vectors])

    def curvature_and_change(self, theta: Tensor, p: Tensor, xi: Tensor, r: Tensor) -> Tensor:
        """Two rows: ∇²J(θ) p, and its change ∇²J(θ) r + ∇³J(θ)[p, ξ] if θ moves by ξ and p by r."""
        exact = self._by_autograd(3, lambda batch: self._third_order(theta, p, xi, r, batch))
        if exact is not None:
            return exact
        third = self.difference(lambda at: self.curvature(at, p[None])[0], theta, xi)
        product, linear = self.curvature(theta, torch.stack([p, r]))
        return torch.stack([product, linear + third])

    def difference(self, function: Callable[[Tensor], Tensor], theta: Tensor, v: Tensor) -> Tensor:
        """The derivative of `function` along `v`, by a central difference."""
        length = float(v.norm())
        if length == 0:
            return torch.zeros_like(v)
        # The cube root balances rounding against truncation.
        step = 0.2 * self.precision ** (1 / 3) * (float(theta.norm()) or 1.0) / length
        return (function(theta + step * v) - function(theta - step * v)) / (2 * step)

    def _mean(self, terms: Callable[[Batch], Sequence[Tensor]]) -> Sequence[Tensor]:
        means: Sequence[Tensor] = ()
        total = 0.0
        for batch in self.batches:
            total, new = total + batch.weight, terms(batch)
            if means:
                new = [m.lerp(x, batch.weight / total) for m, x in zip(means, new, strict=True)]
            means = new
        return means

    def _scalar(self, loss: Tensor) -> Tensor:
        weights, value = self.weights, loss.detach()
        fits = value.dtype == weights.dtype and value.device == weights.device
        return value if fits else value.to(weights.device, weights.dtype)

    def _evaluate(self, theta: Tensor, batch: Batch) -> Tensor:
        self.weights.point_at(theta)
        return self.evaluator.loss(batch, full_precision=True, update_buffers=False)

    def _loss(self, theta: Tensor, batch: Batch) -> tuple[Tensor, Graph]:
        loss = self._evaluate(theta, batch)
        if not loss.requires_grad:
            raise ValueError(
                "The loss does not depend on any trainable parameter. Compute it from the model's "
                "output, without detach(), item() or no_grad()."
            )
        self._graph = self._graph or inspect_graph(loss)
        if self._graph.has_custom_function:
            self._highest_derivative = 1
        return loss, self._graph

    @torch.enable_grad()
    def _first_order(self, theta: Tensor, batch: Batch) -> list[Tensor]:
        loss, graph = self._loss(theta, batch)
        parameters = self.weights.parameters
        if not graph.is_reentrant:
            gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
            return [self._scalar(loss), self.weights.flatten(gradients)]
        gradient = self.weights.zeros()
        self.evaluator.backward(loss, 1.0, parameters, gradient, is_reentrant=True)
        return [self._scalar(loss), self.weights.flatten(gradient)]

    def _by_autograd(self, order: int, product: Callable[[Batch], Tensor]) -> Tensor | None:
        if self._highest_derivative < order:
            return None
        try:
            with torch.enable_grad():
                return self._mean(lambda batch: [product(batch)])[0]
        except _NoSuchDerivative:
            self._highest_derivative = min(self._highest_derivative, order - 1)
            return None

    def _differentiable_gradient(self, theta: Tensor, batch: Batch) -> Sequence[Tensor | None]:
        loss, graph = self._loss(theta, batch)
        if graph.has_custom_function:
            raise _NoSuchDerivative
        return self._vector_jacobian([loss], [None], differentiable=True)

    def _second_order(self, theta: Tensor, vectors: Tensor, batch: Batch) -> Tensor:
        gradient, weights = self._differentiable_gradient(theta, batch), self.weights
        products = (self._vector_jacobian(gradient, weights.like_parameters(v)) for v in vectors)
        rows = [weights.flatten(product) for product in products]
        return torch.stack(rows) if len(rows) > 1 else rows[0][None]

    def _third_order(self, theta: Tensor, p: Tensor, xi: Tensor, r: Tensor, batch: Batch) -> Tensor:
        gradient = self._differentiable_gradient(theta, batch)
        pieces = self.weights.like_parameters
        product = self._vector_jacobian(gradient, pieces(p), differentiable=True)
        change = self._vector_jacobian([*gradient, *product], [*pieces(r), *pieces(xi)])
        return torch.stack([self.weights.flatten(row).detach() for row in (product, change)])

    def _vector_jacobian(
        self,
        outputs: Sequence[Tensor | None],
        vectors: Sequence[Tensor | None],
        differentiable: bool = False,
    ) -> Sequence[Tensor | None]:
        """The gradient of Σ output · vector with respect to the parameters."""
        try:
            live = [
                (output.to_dense() if output.is_sparse else output, vector)
                for output, vector in zip(outputs, vectors, strict=True)
                if output is not None and output.requires_grad
            ]
            if not live:
                return [None] * len(self.weights.parameters)
            return torch.autograd.grad(
                [output for output, _ in live],
                self.weights.parameters,
                [vector for _, vector in live],
                retain_graph=True,
                create_graph=differentiable,
                allow_unused=True,
            )
        except RuntimeError as error:  # A fault that is no missing derivative recurs in gradient().
            raise _NoSuchDerivative from error


class _NoSuchDerivative(Exception):
    pass
