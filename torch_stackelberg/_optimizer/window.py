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
    """Translates between θ and x. S is computed when needed, since it is a large tensor."""

    def __init__(self, base: Optimizer, weights: Parameters) -> None:
        groups = {p: group for group in base.param_groups for p in group["params"]}
        self.weights, self.present = weights, weights.tensors
        self._base, self._groups = base, [groups[p] for p in weights.parameters]
        self.rates = [float(group["lr"]) for group in self._groups]  # h

    def scale(self, k: int) -> Tensor:
        """S for the parameter at position `k`, on the device of the game."""
        scale = step_scale(self._base, self.weights.parameters[k], self._groups[k])
        return scale.to(self.weights.device, self.weights.dtype)

    def weights_at(self, x: Tensor, v: Tensor | None = None, length: float = 0.0) -> list[Tensor]:
        """θ at x + length · v."""
        points = self.weights.split(x)
        directions = points if v is None else self.weights.split(v)
        return [
            point.add(direction, alpha=length).mul_(self.scale(k)).to(start).add_(start)
            for k, (start, point, direction) in enumerate(
                zip(self.present, points, directions, strict=True)
            )
        ]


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
            sizes = [(window.scale(k) * piece).norm() for k, piece in enumerate(weights.split(v))]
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
        for k, piece in enumerate(self.window.weights.split(vectors)):
            piece.mul_(self.window.scale(k))
        return vectors


@dataclass(frozen=True)
class BatchFlow(EulerFlow):
    """Each stage has a batch of its own, which is the same on the way forward and back."""

    fields: Sequence[Field] = ()

    def field_at(self, stage: int) -> Field:
        return self.fields[stage]
