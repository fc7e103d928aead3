"""Runs the model at the weights of a vector θ, and leaves no trace of it."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .batches import Batch
from .loan import Lender, Loan, Mode
from .model import BatchLoss, scalar
from .tap import Tap
from .weights import Weights


class Sandbox:
    """The model while it is on loan. Get one from `sandbox()`.

    The parameters keep their identity and only point at other memory, so that tied weights,
    activation checkpointing and references held outside the model all see the lent values.
    """

    def __init__(self, model: nn.Module, weights: Weights, batch_loss: BatchLoss, loan: Loan):
        self.model, self.weights, self.batch_loss = model, weights, batch_loss
        self.theta, self._loan = weights.read(), loan
        self._needs_graph = False

    def loss(self, theta: Tensor, batch: Batch) -> Tensor:
        """The loss at `theta`, in evaluation mode."""
        for p, piece in zip(
            self.weights.parameters, self.weights.like_parameters(theta), strict=True
        ):
            p.data = piece
        torch.clear_autocast_cache()  # It would keep serving casts of the previous weights.
        self.prepare(batch)
        try:
            with torch.set_grad_enabled(torch.is_grad_enabled() or self._needs_graph):
                return scalar(self.batch_loss(self.model, batch.on(self.weights.device)))
        except RuntimeError:
            if torch.is_grad_enabled() or self._needs_graph:
                raise
            self._needs_graph = True  # A loss may differentiate the model by its input.
            return self.loss(theta, batch)

    def weighed(self, batch: Batch) -> Batch:
        """`batch` with what its loss divides by, which is its weight in a mean over batches."""
        with Tap() as tap:
            loss = self.loss(self.theta, batch)
        mass = tap.mass(loss)
        return batch if mass is None else dataclasses.replace(batch, mass=float(mass))

    def prepare(self, batch: Batch) -> None:
        self._loan.prepare(Mode.EVAL, batch.seed)


@contextmanager
def sandbox(model: nn.Module, weights: Weights, batch_loss: BatchLoss) -> Iterator[Sandbox]:
    """Borrow the model. Its weights too return however the block ends."""
    own = [p.data for p in weights.parameters]
    with Lender(model).lend(weights.device) as loan:
        try:
            yield Sandbox(model, weights, batch_loss, loan)
        finally:
            for p, data in zip(weights.parameters, own, strict=True):
                p.data = data
