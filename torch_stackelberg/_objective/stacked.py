"""The same objective at several weight vectors at once, through `vmap`."""

import time
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._data.batches import Batch
from .._model.user_loss import BatchLoss
from .objective import Objective

_WORTHWHILE = 0.85  # The share of the time in turn that a stacked pass has to beat.


class Stacked(Objective):
    """Takes a matrix with one θ per row. Its value is the sum of the rows' values."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective.evaluator, objective.weights, objective.start, objective.batches)
        self._module = _Loss(self.evaluator.model.module, self.evaluator.batch_loss)
        names: dict[Tensor, str] = {p: name for name, p in self._module.named_parameters()}
        self._names = [names[p] for p in self.weights.parameters]

    def _evaluate(self, theta: Tensor, batch: Batch) -> Tensor:
        self._leaves, evaluator = [theta.detach().requires_grad_()], self.evaluator
        parameters = dict(zip(self._names, self.weights.split(self._leaves[0]), strict=True))
        with evaluator.surroundings(batch, evaluator.gradient_mode, True, False) as content:
            return torch.vmap(self._call, in_dims=(0, None))(parameters, content).sum()

    def _call(self, parameters: dict[str, Tensor], content: Any) -> Tensor:
        return torch.func.functional_call(self._module, parameters, (content,))

    def _pieces(self, vector: Tensor) -> Sequence[Tensor]:
        return [vector]

    def _joined(self, pieces: Iterable[Tensor | None]) -> Tensor:
        (matrix,) = pieces
        return torch.zeros_like(self._leaves[0]) if matrix is None else matrix.contiguous()


def stack(objective: Objective) -> Stacked | None:
    """The stacked objective, if `vmap` can run the model and gives the same derivatives."""
    theta, stacked = objective.start, Stacked(objective)
    v = torch.linspace(1, 2, len(theta)).to(theta)
    expected = torch.cat([objective.gradient(theta)[None], objective.curvature(theta, v[None])])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # vmap warns of operators that it runs in a loop.
            gradient = stacked.gradient(theta[None])
            product, _ = stacked.curvature_and_changes(theta[None], v[None], v[None, None])
    except Exception:  # The model ran without vmap just now, so vmap is the cause.
        return None
    # They differ if the loss reaches a parameter by a reference from outside the model.
    error = (torch.cat([gradient, product]) - expected).norm()
    agrees = error <= 1e3 * objective.precision * expected.norm()
    return stacked if agrees and stacked.highest_derivative == 3 else None


def stack_if_faster(objective: Objective, count: int) -> Stacked | None:
    """The stacked objective, if it gives the products at `count` points sooner."""

    def seconds(field: Objective, theta: Tensor) -> float:
        start = time.perf_counter()
        field.curvature(theta, torch.ones_like(theta)[None]).cpu()
        return time.perf_counter() - start

    if (stacked := stack(objective)) is None:
        return None
    alone = min(seconds(objective, objective.start) for _ in range(3))
    together = min(seconds(stacked, objective.start.repeat(count, 1)) for _ in range(3))
    return stacked if together < _WORTHWHILE * count * alone else None


class _Loss(nn.Module):
    def __init__(self, model: nn.Module, batch_loss: BatchLoss) -> None:
        super().__init__()
        self.model, self.batch_loss = model, batch_loss

    def forward(self, content: Any) -> Tensor:
        return self.batch_loss(self.model, content)
