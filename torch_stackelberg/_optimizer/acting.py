"""How the controls act in a step: u1 through the base's gradient, and u2 on the weights."""

import collections
import math

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._game.agent import FOLLOWER
from .._ranks.shards import joined_like, local
from .controls import ControlState
from .progress import Progress
from .settings import Settings

_DECAY_INTERVAL = 8  # The default decay is slow enough to be applied once in so many steps.


class ControlledGradients:
    """Hands the base ∇J0 − u1 in place of the user's gradient, which `undo` gives back."""

    def __init__(self, base: Optimizer) -> None:
        self.base = base
        self._kept: dict[Tensor, Tensor | None] = {}

    def apply(self, pushes: dict[Tensor, Tensor]) -> None:
        if not pushes:
            return
        self._kept = {p: p.grad for p in pushes}
        if (scale := getattr(self.base, "grad_scale", None)) is not None:  # A fused base unscales.
            scaled = torch._foreach_mul(list(pushes.values()), scale.squeeze())
            pushes = dict(zip(pushes, scaled, strict=True))
        plain = {
            p: local(g)
            for p, g in self._kept.items()
            if g is not None and not (g.is_sparse or g.requires_grad)
        }
        sums = torch._foreach_sub([*plain.values()], [pushes[p] for p in plain]) if plain else ()
        for p, total in zip(plain, sums, strict=True):
            p.grad = joined_like(total, p)
        for p, g in self._kept.items():
            if p not in plain:
                with torch.enable_grad():  # A second-order base differentiates the gradient again.
                    total = -pushes[p] if g is None else -pushes[p] + g
                is_sparse = (
                    isinstance(self.base, torch.optim.SparseAdam) if g is None else g.is_sparse
                )
                p.grad = total.to_sparse(1) if is_sparse else joined_like(total, p)

    def undo(self) -> None:
        for p, gradient in self._kept.items():
            p.grad = gradient
        self._kept = {}


def apply_follower(
    controls: ControlState, progress: Progress, row: int, settings: Settings
) -> None:
    """θ ← θ + h u2, for the parameters that the base has just stepped."""
    stored, peak = controls.stored[FOLLOWER], progress.follower.peak_rate
    is_default = settings.alpha is None
    least = _DECAY_INTERVAL if is_default and not settings.asks_to_look_ahead else 1
    if not (stored or controls.decays) or (not stored and (progress.step + 1) % least):
        return
    skipped = getattr(controls.base, "found_inf", None)
    for group in controls.base.param_groups:
        rate = group["lr"].squeeze() if isinstance(group["lr"], Tensor) else group["lr"]
        if is_default and peak:  # A warm-up may have outrun the plan.
            rate = rate.clamp(max=peak) if isinstance(rate, Tensor) else min(rate, peak)
        rate = rate if skipped is None else rate * (skipped.squeeze() == 0)
        alike = collections.defaultdict(list)
        for p in group["params"]:
            if p.grad is not None and (p in stored or controls.decays.get(p)):
                alike[controls.decays.get(p, 0.0), p.dtype, p in stored].append(p)
        for (decay, dtype, is_stored), parameters in alike.items():
            steps = _steps_at_once(1 if is_stored else least, decay * peak, dtype)
            if (progress.step + 1) % steps:
                continue
            if is_stored:
                rows = (controls.in_force(FOLLOWER, p, row) for p in parameters)
                _add(parameters, [u for u in rows if u is not None], steps * rate)
            else:
                masks = (controls.coordinates.share(FOLLOWER, p) for p in parameters)
                pairs = zip(map(local, parameters), masks, strict=True)
                _add(
                    parameters, [w if m is True else w * m for w, m in pairs], -steps * rate * decay
                )


def _add(parameters: list[Tensor], changes: list[Tensor], factor: float | Tensor) -> None:
    weights = [local(p) for p in parameters]
    if isinstance(factor, Tensor):  # One by one, so that no copy of all the weights is made
        for weight, change in zip(weights, changes, strict=True):
            weight.addcmul_(change, factor.to(weight.device))
    else:
        torch._foreach_add_(weights, changes, alpha=factor)


def _steps_at_once(least: int, per_step: float, dtype: torch.dtype) -> int:
    """The steps whose decay is applied together: enough that 16 bits do not round it away."""
    if dtype.itemsize > 2 or not per_step:
        return least
    return least * math.ceil(torch.finfo(dtype).eps / per_step / least)
