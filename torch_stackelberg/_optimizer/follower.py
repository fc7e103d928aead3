"""The follower, which keeps the weights small where the training loss does not determine them."""

import collections
import math

import torch
from torch import Tensor

from .._game.agent import FOLLOWER
from .._objective.loan import Mode
from .._objective.shards import local
from .._objective.stake import Stake
from .agent import Run
from .base import keeps_other_weights, largest_rate, places
from .controls import Rows
from .look_ahead import look_ahead
from .progress import Progress
from .settings import PLAN_INTERVAL

# By default, weights that the data no longer supports are forgotten in about this many epochs.
_EPOCHS = 10
_LEAST_STEPS = 150  # Any quicker, and the decay competes with learning itself.
_FAINT_ALPHA, _FAINT_LOSS = 0.01, 0.01  # Otherwise α is this, or what takes this share in a run.
_FIRST_INTERVAL = 25  # Plans begin this far apart, and space out as the run settles.
_RENEWAL = 0.25  # The share of the follower's costate that one look-ahead replaces
_LUMP = 8  # The default decay is slow enough to be applied once in so many steps.


class Follower:
    """Where J0 is flat, its best control is u2 = −(α/β) θ. A look-ahead spares the rest."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def is_due(self, progress: Progress) -> bool:
        """The first plan waits for one step, which sets up the base's preconditioner."""
        last = progress.looked_ahead_at
        return progress.step > 0 if last < 0 else progress.step - last >= self._interval(last)

    def row(self, progress: Progress) -> int:
        age, slices = progress.step - progress.looked_ahead_at, self.run.settings.slices
        return min(age * slices // self._interval(progress.looked_ahead_at), slices - 1)

    def plan(self, progress: Progress, is_frugal: bool) -> Rows:
        """If memory is short, `is_frugal` leaves out every pass over the training set."""
        run, stake = self.run, self.run.stake(FOLLOWER)
        elapsed, progress.looked_ahead_at = progress.step - progress.looked_ahead_at, progress.step
        val_loss = None
        if progress.checked_at < 0 or elapsed < progress.step - progress.checked_at:
            val_loss = run.problem.val.mean(run.problem.draw(progress.val_draws))
            progress.val_draws += 1
            run.note_val_loss(progress, val_loss, elapsed)
        progress.peak_rate = max(progress.peak_rate, largest_rate(run.base))
        progress.decays, progress.is_open_loop, progress.follower_effort = [], False, 0.0
        if run.settings.alpha == 0 or not stake.parameters or not progress.peak_rate:
            return {}

        norms = stake.norms(stake.weights)
        decays = self._decays(progress, stake, norms, None if is_frugal else val_loss)
        by_parameter = dict(zip(stake.parameters, decays, strict=True))
        progress.decays = [by_parameter.get(p, 0.0) for p in places(run.base)]
        progress.follower_effort = math.hypot(*(d * n for d, n in zip(decays, norms, strict=True)))
        if is_frugal or not run.looks_ahead:
            return {}
        return self._look_ahead(progress, stake, decays)

    def act(self, progress: Progress, row: int) -> None:
        """θ ← θ + h u2, for the parameters that the base has just stepped."""
        run, is_default = self.run, self.run.settings.alpha is None
        controls, skipped = run.controls, getattr(run.base, "found_inf", None)
        stored, least = controls.stored[FOLLOWER], _LUMP if is_default else 1
        if not (stored or controls.decays) or (not stored and (progress.step + 1) % least):
            return
        for group in run.base.param_groups:
            rate = group["lr"].squeeze() if isinstance(group["lr"], Tensor) else group["lr"]
            if is_default and progress.peak_rate:  # A warm-up may have outrun the plan.
                peak = progress.peak_rate
                rate = rate.clamp(max=peak) if isinstance(rate, Tensor) else min(rate, peak)
            rate = rate if skipped is None else rate * (skipped.squeeze() == 0)
            alike = collections.defaultdict(list)
            for p in group["params"]:
                if p.grad is not None and (p in stored or controls.decays.get(p)):
                    alike[controls.decays.get(p, 0.0), p.dtype, p in stored].append(p)
            for (decay, dtype, is_stored), parameters in alike.items():
                lump = _lump(1 if is_stored else least, decay * progress.peak_rate, dtype)
                if (progress.step + 1) % lump == 0 and is_stored:
                    self._add_stored(parameters, row, lump * rate)
                elif (progress.step + 1) % lump == 0:
                    self._shrink(parameters, lump * rate * decay)

    def _interval(self, last: int) -> int:
        return self.run.settings.plan_every or min(max(last, _FIRST_INTERVAL), PLAN_INTERVAL)

    def _decays(
        self, progress: Progress, stake: Stake, norms: list[float], val_loss: float | None
    ) -> list[float]:
        """α/β for each tensor.

        The default is measured in epochs at the peak learning rate, so that it means the same for
        any base. It is faint unless the model does better on its training data than on trusted
        data, and it takes back only what training has added: a matrix is left alone below its
        first norm, which keeps a pretrained model whole.
        """
        run, settings = self.run, self.run.settings
        if settings.alpha is not None:
            return [settings.alpha / settings.beta] * len(norms)
        per_step, horizon = 1 / progress.peak_rate, settings.horizon(progress.step)
        faint = min(_FAINT_ALPHA, _FAINT_LOSS * per_step / horizon) / settings.beta
        where, epoch = places(run.base), run.train.steps_per_epoch
        if len(progress.first_norms) != len(where):
            now = dict(zip(stake.parameters, norms, strict=True))
            known = progress.first_norms
            progress.first_norms = known + [now.get(p, 0.0) for p in where][len(known) :]
        if settings.max_rise is not None or keeps_other_weights(run.base):
            return [0.0] * len(norms)
        if settings.target is not None or epoch is None:
            return [faint] * len(norms)

        self._note_overfit(progress, val_loss)
        steps = max(_EPOCHS * epoch, _LEAST_STEPS, horizon / _EPOCHS)
        strong = min(max(2 * progress.overfit, 0.0), 1.0) * per_step / steps / settings.beta
        decays = []
        for p, norm in zip(stake.parameters, norms, strict=True):
            first = progress.first_norms[where[p]]
            room = math.log(norm / first) if p.ndim > 1 and norm > first > 0 else 0.0
            decays.append(max(min(strong, room * per_step / self._interval(progress.step)), faint))
        return decays

    def _note_overfit(self, progress: Progress, val_loss: float | None) -> None:
        if val_loss is not None:
            batches = self.run.train.draw(progress.train_draws)
            progress.train_draws += 1
            train_loss = self.run.train.set.mean(batches, mode=Mode.TRAIN)
            if train_loss is not None and 0 <= train_loss < math.inf and val_loss > 0:
                progress.overfit += (max(1 - train_loss / val_loss, -1.0) - progress.overfit) / 2

    def _look_ahead(self, progress: Progress, stake: Stake, decays: list[float]) -> Rows:
        """The follower's horizon is far longer than the window, so its last plan ends this one."""
        run, flat = self.run, []
        span = largest_rate(run.base) * self._interval(progress.step)
        for p, weight, decay in zip(stake.parameters, stake.weights, decays, strict=True):
            # A control that is held must not carry a weight further than the decay would.
            u = weight * (math.expm1(-decay * span) / span if span else -decay)
            old = run.controls.in_force(FOLLOWER, p, 0)
            flat.append(u if old is None else u.lerp_(old, 1 - _RENEWAL))
        stake.confine(flat)
        if not any(decays) or not (rows := look_ahead(run, progress, stake, flat)):
            return {}
        progress.is_open_loop = True
        progress.follower_effort = stake.length(rows) / math.sqrt(run.settings.slices)
        return {p: u.to(p.dtype) for p, u in zip(stake.parameters, rows, strict=True)}

    def _add_stored(self, parameters: list[Tensor], row: int, time: float | Tensor) -> None:
        weights = [local(p) for p in parameters]
        rows = (self.run.controls.in_force(FOLLOWER, p, row) for p in parameters)
        controls = [u for u in rows if u is not None]
        if isinstance(time, Tensor):
            torch._foreach_add_(weights, torch._foreach_mul(controls, time))
        else:
            torch._foreach_add_(weights, controls, alpha=time)

    def _shrink(self, parameters: list[Tensor], share: float | Tensor) -> None:
        whole = []
        for p in parameters:
            mask = self.run.problem.coordinates.share(FOLLOWER, p)
            if isinstance(mask, Tensor):
                local(p).sub_(local(p) * mask * share)
            else:
                whole.append(local(p))
        if not whole:
            return
        if isinstance(share, Tensor):
            torch._foreach_mul_(whole, 1 - share)
        else:
            torch._foreach_add_(whole, whole, alpha=-share)


def _lump(least: int, per_step: float, dtype: torch.dtype) -> int:
    """The steps whose decay is applied at once: enough that 16 bits do not round it away."""
    if dtype.itemsize > 2 or not per_step:
        return least
    return least * math.ceil(torch.finfo(dtype).eps / per_step / least)
