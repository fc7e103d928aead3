"""The next few steps of the base, as a flow and as final costs that the game can use.

The base's step is about −h M ∇J0, for a diagonal preconditioner M. With S = √(h M), the game's
state is x = (θ − θ0) / S. In x that step is a plain gradient step of length 1, from x = 0.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._data.batches import Batch
from .._game.agent import LEADER
from .._game.flow import EulerFlow, Field
from .._model.parameters import Parameters
from .._objective.gradients import Term, add_gradient
from .._objective.objective import Objective
from .._objective.training import TrainingLoss


class Window:
    """J0 and Φ as functions of x. Use it inside `weights.replaced_by`.

    Attributes:
        rates: h for each parameter.
        scales: S for each parameter.
        curvature: The largest |∇²J0 p| / |p| that a sweep has met. Steps beyond 2 over that grow.
    """

    def __init__(self, base: Optimizer, weights: Parameters, train: TrainingLoss) -> None:
        groups = {p: group for group in base.param_groups for p in group["params"]}
        self.weights, self.present, self._train = weights, weights.read(), train
        self.rates = [float(groups[p]["lr"]) for p in weights.parameters]
        self.scales = [_step_scale(base, p, groups[p]).to(self.present) for p in weights.parameters]
        self._is_exact = not any(base.state.get(p) for p in weights.parameters)
        self.curvature, self._batches = 0.0, dict[int, list[Batch]]()
        self._objective = Objective(train.evaluator, weights, self.present, [], as_in_training=True)

    def scaled(self, vectors: Tensor, factors: Sequence[Tensor] | None = None) -> Tensor:
        """Multiply each parameter's part of `vectors` in place, by default by its S."""
        torch._foreach_mul_(self.weights.split(vectors), list(factors or self.scales))
        return vectors

    def unscaled(self, vectors: Tensor, factors: Sequence[Tensor] | None = None) -> Tensor:
        """The inverse of `scaled`. A parameter whose learning rate is 0 gets zeros."""
        torch._foreach_div_(self.weights.split(vectors), list(factors or self.scales))
        return vectors.nan_to_num_(0.0, 0.0, 0.0)

    def to_velocity(self, role: str) -> list[Tensor]:
        """v / u. The leader's control passes through the base, and the follower's does not."""
        pairs = zip(self.rates, self.scales, strict=True)
        return self.scales if role == LEADER else [(h / s).nan_to_num_(0.0) for h, s in pairs]

    def weights_at(self, x: Tensor) -> Tensor:
        """θ. The user's loss is spared the NaNs of a flow that has broken down."""
        return self.scaled(x.clone()).add_(self.present).nan_to_num_(0.0, 0.0, 0.0)

    def objective(self, seed: int) -> Objective:
        """J0 on this rank's batch with that seed, which is drawn when it is first needed."""
        if seed not in self._batches:
            self._batches[seed] = self._train.draw(seed)
        self._objective.batches = self._batches[seed]
        return self._objective

    def error(self, seed: int) -> float:
        """By what share, up to 1, a simulated step may miss the base's.

        For plain SGD it is the noise of a batch. A base with a state, such as a momentum, only
        resembles the flow.
        """
        if not self._is_exact:
            return 1.0
        first, second = (self.objective(seed + k).gradient(self.present.clone()) for k in (0, 1))
        sizes = float((first - second).norm()), float((first + second).norm())
        noise, signal = self._train.ranks.total(*sizes)
        return 2 * noise / signal if 2 * noise < signal else 1.0

    def gradient_of(self, terms: Sequence[Term]) -> Callable[[Tensor], Tensor]:
        """The gradient of the terms' sum over all ranks, as a function of θ."""
        pooled = Parameters(self.weights.parameters, self._train.ranks)

        def gradient(theta: Tensor) -> Tensor:
            pooled.point_at(theta)
            add_gradient(terms, pooled, pooled.split(result := torch.zeros_like(theta)))
            return result

        return gradient


@dataclass(frozen=True)
class _OneStep:
    """J0 as a function of x, on the batch of one step of the base."""

    window: Window
    seed: int

    def gradient(self, theta: Tensor) -> Tensor:
        window = self.window
        return window.scaled(window.objective(self.seed).gradient(window.weights_at(theta)))

    def curvature(self, theta: Tensor, vectors: Tensor) -> Tensor:
        window, objective = self.window, self.window.objective(self.seed)
        products = objective.curvature(window.weights_at(theta), window.scaled(vectors.clone()))
        ratios = (window.scaled(products).norm(dim=1) / vectors.norm(dim=1)).tolist()
        window.curvature = max([window.curvature, *filter(math.isfinite, ratios)])
        return products


@dataclass(frozen=True)
class WindowFlow(EulerFlow):
    """Each slice is one stage, whose Euler steps each have the batch of a step of the base."""

    by_slice: Sequence[Sequence[Field]] = ()

    @classmethod
    def of(cls, window: Window, seeds: range, parts: int, slices: int) -> "WindowFlow":
        """One step of the base for each seed, and each in so many `parts`."""
        by_slice: list[list[Field]] = [[] for _ in range(slices)]
        for step, seed in enumerate(seeds):
            own = slices_of(step, len(seeds), slices)
            for part in range(parts):
                by_slice[own[part * len(own) // parts]].append(_OneStep(window, seed))
        return cls(by_slice[0][0], 1 / parts, by_slice=by_slice)

    def fields(self, stage: int) -> Sequence[Field]:
        return self.by_slice[stage]


def slices_of(step: int, steps: int, slices: int) -> range:
    """The slices that simulate a step of the window. The first one's row is in force in it."""
    first = step * slices // steps
    return range(first, max((step + 1) * slices // steps, first + 1))


def _step_scale(base: Optimizer, p: Tensor, group: dict[str, Any]) -> Tensor:
    """√(h M), where the base's step is about −h M ∇J0 for a diagonal M."""
    state, rate = base.state.get(p, {}), float(group["lr"])
    if "momentum_buffer" in state and (momentum := float(group.get("momentum", 0))) < 1:
        rate *= (1 - group.get("dampening", 0)) / (1 - momentum)  # It adds a gradient up so often.
    moment = None if "acc_delta" in state else state.get("square_avg", state.get("sum"))
    if "exp_avg_sq" in state and "betas" in group and "step" in state:
        moment = state["exp_avg_sq"]
        rate *= math.sqrt(1 - float(group["betas"][1]) ** max(float(state["step"]), 1))
    wide = torch.promote_types(p.dtype, torch.float32)
    if not isinstance(moment, Tensor) or moment.shape != p.shape:
        return torch.full((), math.sqrt(rate), dtype=wide, device=p.device)
    root = moment.to(wide).sqrt()
    floor = 0.1 * root.mean()  # Without it, a dead unit that wakes would jump anywhere.
    return root.add_(floor.masked_fill_(floor == 0, 1.0)).rsqrt_().mul_(math.sqrt(rate))
