"""The flow over the next few steps, as a field and a flow that the game can use.

The base's step is about −h M ∇J0, for a diagonal preconditioner M. With S = √(h M), the game's
state is x = (θ − θ0) / S. In x that step is a plain gradient step of length 1, from x = 0.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._data.batches import Batch
from .._game.flow import EulerFlow, Field
from .._model.arithmetic import rounding_error
from .._model.module_state import Mode
from .._model.parameters import Parameters
from .._objective.training import TrainingLoss
from .base import step_scale


class Window:
    """Translates between θ and x.

    Attributes:
        rates: Each parameter's h.
        scales: Each parameter's S, on the device of the game.
    """

    def __init__(self, base: Optimizer, weights: Parameters) -> None:
        groups = {p: group for group in base.param_groups for p in group["params"]}
        self.weights, self.present = weights, weights.tensors
        self.rates = [float(groups[p]["lr"]) for p in weights.parameters]
        scales = (step_scale(base, p, groups[p]) for p in weights.parameters)
        self.scales = [scale.to(weights.device, weights.dtype) for scale in scales]

    def weights_at(self, x: Tensor, v: Tensor | None = None, length: float = 0.0) -> list[Tensor]:
        """θ at x + length · v."""
        points = self.weights.split(x.clone() if v is None else x.add(v, alpha=length))
        rows = zip(points, self.scales, self.present, strict=True)
        return [point.mul_(scale).to(start).add_(start) for point, scale, start in rows]


@dataclass
class BatchField:
    """J0 as a function of x, on one batch of this rank's that is drawn when it is first needed.

    Curvature comes from a central difference of two gradients, which works for every model and
    needs no more memory for activations than the user's own step.
    """

    window: Window
    train: TrainingLoss
    seed: int

    def gradient(self, theta: Tensor) -> Tensor:
        result = torch.zeros(theta.shape, dtype=theta.dtype, device=theta.device)
        self._add_gradient(self.window.weights_at(theta), result, 1.0)
        return self._scaled(result)

    def curvature(self, theta: Tensor, vectors: Tensor) -> Tensor:
        window, weights, model = self.window, self.window.weights, self.train.model
        dtypes = {model.observer.autocast or p.dtype for p in weights.parameters}
        rounding = max(rounding_error(dtype, weights.device) for dtype in dtypes)
        # The cube root balances rounding against truncation.
        distance = rounding ** (1 / 3) * (weights.norm(window.present) or 1.0)
        results = torch.zeros(vectors.shape, dtype=theta.dtype, device=theta.device)
        for v, result in zip(vectors, results, strict=True):
            sizes = [(s * x).norm() for s, x in zip(window.scales, weights.split(v), strict=True)]
            if 0 < (size := float(torch.stack(sizes).norm())) < math.inf:
                for step in (distance / size, -distance / size):
                    self._add_gradient(window.weights_at(theta, v, step), result, 1 / (2 * step))
        return self._scaled(results)

    @functools.cached_property
    def _batches(self) -> list[Batch]:
        return list(self.train.on_device(self.train.draw(self.seed)))

    def _add_gradient(self, at: list[Tensor], total: Tensor, factor: float) -> None:
        weights = self.window.weights
        loss_of = functools.partial(self.train.evaluator.loss, mode=Mode.TRAIN)
        with weights.replaced_by(at):
            self.train.add_gradient(self._batches, loss_of, weights, weights.split(total), factor)

    def _scaled(self, vectors: Tensor) -> Tensor:
        for piece, scale in zip(
            self.window.weights.split(vectors), self.window.scales, strict=True
        ):
            piece.mul_(scale)
        return vectors


@dataclass(frozen=True)
class BatchFlow(EulerFlow):
    """Each stage has a batch of its own, which is the same on the way forward and back."""

    fields: Sequence[Field] = ()

    def field_at(self, stage: int) -> Field:
        return self.fields[stage]
