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
from .._model.module_state import Mode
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

    The model runs in evaluation mode and at full precision. With `as_in_training` it runs in the
    user's own modes and autocast, and always takes differences, which need no more memory for
    activations than the user's step does.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        weights: Parameters,
        start: Tensor,
        batches: Sequence[Batch],
        as_in_training: bool = False,
    ) -> None:
        self.evaluator, self.weights, self.start, self.batches = evaluator, weights, start, batches
        self.highest_derivative = 1 if as_in_training else 3  # That autograd is trusted with
        self._as_in_training, self._leaves = as_in_training, weights.parameters
        self._graph: Graph | None = None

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

    def curvature_and_changes(
        self, theta: Tensor, p: Tensor, moves: Tensor, r: Tensor | None = None
    ) -> Tensor:
        """The row ∇²J(θ) p, and then its change ∇³J(θ)[p, ξ] for each row ξ of `moves`.

        If p moves too, by `r`, then ∇²J(θ) r is added to each change.
        """
        exact = self._by_autograd(3, lambda batch: self._third_order(theta, p, moves, r, batch))
        if exact is not None:
            return exact
        product, *linear = self.curvature(theta, p[None] if r is None else torch.stack([p, r]))
        thirds = (self.difference(lambda x: self.curvature(x, p[None])[0], theta, v) for v in moves)
        return torch.stack([product, *(sum(linear, third) for third in thirds)])

    def difference(self, function: Callable[[Tensor], Tensor], theta: Tensor, v: Tensor) -> Tensor:
        """The derivative of `function` along `v`, by a central difference."""
        if not 0 < (length := float(v.norm())) < torch.inf:
            return v * (0 * length)  # Zeros, or NaNs
        # The cube root balances rounding against truncation.
        step = 0.2 * self.precision ** (1 / 3) * (float(theta.norm()) or 1.0) / length
        above = function(theta.add(v, alpha=step))
        return above.sub_(function(theta.add(v, alpha=-step))).div_(2 * step)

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
        mode = Mode.TRAIN if self._as_in_training else None
        return self.evaluator.loss(batch, mode, full_precision=not mode, update_buffers=False)

    def _pieces(self, vector: Tensor) -> Sequence[Tensor]:
        """One for each of the `_leaves`, by which the loss is differentiated."""
        return self.weights.like_parameters(vector)

    def _joined(self, pieces: Iterable[Tensor | None]) -> Tensor:
        return self.weights.flatten(pieces)

    def _loss(self, theta: Tensor, batch: Batch) -> tuple[Tensor, Graph]:
        loss = self._evaluate(theta, batch)
        if not loss.requires_grad:
            raise ValueError(
                "The loss does not depend on any trainable parameter. Compute it from the model's "
                "output, without detach(), item() or no_grad()."
            )
        self._graph = self._graph or inspect_graph(loss)
        if self._graph.has_custom_function:
            self.highest_derivative = 1
        return loss, self._graph

    @torch.enable_grad()
    def _first_order(self, theta: Tensor, batch: Batch) -> list[Tensor]:
        loss, graph = self._loss(theta, batch)
        if not (graph.is_reentrant or self._as_in_training):
            gradients = torch.autograd.grad(loss, self._leaves, allow_unused=True)
            return [self._scalar(loss), self._joined(gradients)]
        gradient = theta.new_zeros(theta.shape)
        sums = self.weights.split(gradient)
        self.evaluator.backward(loss, 1.0, self._leaves, sums, is_reentrant=graph.is_reentrant)
        return [self._scalar(loss), gradient]

    def _by_autograd(self, order: int, product: Callable[[Batch], Tensor]) -> Tensor | None:
        if self.highest_derivative < order:
            return None
        try:
            with torch.enable_grad():
                return self._mean(lambda batch: [product(batch)])[0]
        except _NoSuchDerivative:
            self.highest_derivative = min(self.highest_derivative, order - 1)
            return None

    def _differentiable_gradient(self, theta: Tensor, batch: Batch) -> Sequence[Tensor | None]:
        loss, graph = self._loss(theta, batch)
        if graph.has_custom_function:
            raise _NoSuchDerivative
        return self._vector_jacobian([loss], [None], differentiable=True)

    def _second_order(self, theta: Tensor, vectors: Tensor, batch: Batch) -> Tensor:
        gradient = self._differentiable_gradient(theta, batch)
        rows = [self._joined(self._vector_jacobian(gradient, self._pieces(v))) for v in vectors]
        return torch.stack(rows) if len(rows) > 1 else rows[0][None]

    def _third_order(
        self, theta: Tensor, p: Tensor, moves: Tensor, r: Tensor | None, batch: Batch
    ) -> Tensor:
        gradient, pieces = self._differentiable_gradient(theta, batch), self._pieces
        product = self._vector_jacobian(gradient, pieces(p), differentiable=len(moves) > 0)
        outputs, vectors = ([], []) if r is None else (gradient, pieces(r))
        changes = (
            self._vector_jacobian([*outputs, *product], [*vectors, *pieces(v)]) for v in moves
        )
        return torch.stack([self._joined(row).detach() for row in (product, *changes)])

    def _vector_jacobian(
        self,
        outputs: Sequence[Tensor | None],
        vectors: Sequence[Tensor | None],
        differentiable: bool = False,
    ) -> Sequence[Tensor | None]:
        """The gradient of Σ output · vector with respect to the leaves."""
        try:
            live = [
                (output.to_dense() if output.is_sparse else output, vector)
                for output, vector in zip(outputs, vectors, strict=True)
                if output is not None and output.requires_grad
            ]
            if not live:
                return [None] * len(self._leaves)
            return torch.autograd.grad(
                [output for output, _ in live],
                self._leaves,
                [vector for _, vector in live],
                retain_graph=True,
                create_graph=differentiable,
                allow_unused=True,
            )
        except RuntimeError as error:  # A fault that is no missing derivative recurs in gradient().
            raise _NoSuchDerivative from error


class _NoSuchDerivative(Exception):
    pass
