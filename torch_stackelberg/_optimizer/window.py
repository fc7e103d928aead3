"""The next few steps, as a field, a flow and a final costate that the game can use.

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
from .._game.agent import LEADER
from .._game.flow import EulerFlow, Field
from .._model.arithmetic import rounding_error
from .._model.module_state import Mode
from .._model.parameters import Parameters
from .._objective.training import TrainingLoss
from .base import step_scale
from .controls import Rows


class Window:
    """Translates between θ and x. Each list has one entry for each parameter.

    Attributes:
        present: θ0.
        rates: h.
        scales: S, on the device of the game.
    """

    def __init__(self, base: Optimizer, weights: Parameters) -> None:
        groups = {p: group for group in base.param_groups for p in group["params"]}
        self.weights, self.present = weights, weights.tensors
        self.rates = [float(groups[p]["lr"]) for p in weights.parameters]
        self.scales = [
            step_scale(base, p, groups[p]).to(weights.device, weights.dtype)
            for p in weights.parameters
        ]

    def to_velocity(self, role: str, k: int) -> Tensor:
        """v / u. The leader's control passes through the base, and the follower's does not."""
        scale = self.scales[k]
        return scale if role == LEADER else (self.rates[k] / scale).nan_to_num_(0.0)

    def weights_at(self, x: Tensor) -> list[Tensor]:
        """θ at x. It may take the memory of x."""
        pieces = self.weights.split(x)
        torch._foreach_mul_(pieces, self.scales)
        weights = [piece.to(start) for piece, start in zip(pieces, self.present, strict=True)]
        torch._foreach_add_(weights, self.present)
        return weights


@dataclass(frozen=True)
class FinalCostate:
    """The gradient of an agent's cost at the window's end: of Σ λΦ, or of the follower's decay."""

    window: Window
    decays: list[float]
    push: Rows

    def __call__(self, role: str, x: Tensor) -> Tensor:
        window, weights, costate = self.window, self.window.weights, x.new_zeros(x.shape)
        for k, (piece, at) in enumerate(zip(weights.split(costate), weights.split(x), strict=True)):
            if role != LEADER:
                piece.copy_(window.present[k]).mul_(window.to_velocity(role, k))
                piece.add_(at, alpha=window.rates[k]).mul_(self.decays[k])
            elif (push := self.push.get(weights.parameters[k])) is not None:
                piece.copy_(push[0]).mul_(window.to_velocity(role, k)).neg_()
        return costate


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
        result = theta.new_zeros(theta.shape)
        self._add_gradient(theta.clone(), result, 1.0)
        return self._scaled(result)

    def curvature(self, theta: Tensor, vectors: Tensor) -> Tensor:
        weights, model = self.window.weights, self.train.model
        dtypes = {model.observer.autocast or p.dtype for p in weights.parameters}
        rounding = max(rounding_error(dtype, weights.device) for dtype in dtypes)
        # The cube root balances rounding against truncation.
        distance = rounding ** (1 / 3) * (weights.norm(self.window.present) or 1.0)
        results, point = theta.new_zeros(vectors.shape), torch.empty_like(theta)
        for v, result in zip(vectors, results, strict=True):
            if 0 < (size := float(self._scaled(point.copy_(v)).norm())) < math.inf:
                for step in (distance / size, -distance / size):
                    torch.add(theta, v, alpha=step, out=point)
                    self._add_gradient(point, result, 1 / (2 * step))
            self._scaled(result)
        return results

    @functools.cached_property
    def _batches(self) -> list[Batch]:
        return list(self.train.on_device(self.train.draw(self.seed)))

    def _add_gradient(self, x: Tensor, total: Tensor, factor: float) -> None:
        """Add `factor` times the gradient with respect to θ. It overwrites `x`."""
        weights = self.window.weights
        loss_of = functools.partial(self.train.evaluator.loss, mode=Mode.TRAIN)
        with weights.replaced_by(self.window.weights_at(x)):
            self.train.add_gradient(self._batches, loss_of, weights, weights.split(total), factor)

    def _scaled(self, vector: Tensor) -> Tensor:
        torch._foreach_mul_(self.window.weights.split(vector), self.window.scales)
        return vector


@dataclass(frozen=True)
class BatchFlow(EulerFlow):
    """Each stage has a batch of its own, which is the same on the way forward and back."""

    fields: Sequence[Field] = ()

    def field_at(self, stage: int) -> Field:
        return self.fields[stage]
