"""A limit with `max_rise`: on new data, the loss may end only so far above where it started.

The leader pushes on one part of the set: first on its labels, and once those are memorised, on the
starting model's outputs. The other part is only watched, so its rise stands for that on new data.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._data.batches import Batch
from .._model.user_loss import PairLoss
from .._objective.groups import Groups
from .._objective.logits import Logits, find_logits
from .._objective.pull import Pull
from .._objective.set_loss import LossOf
from .._report.limit import MARGIN
from .._warnings import warn
from .estimate import Row, estimate, measure_rows
from .starting_model import StartingModel
from .tracked import LABEL_WEIGHT, MEASURED_SHARE, LimitState, TrackedLimit

_SAMPLED, _MOST_WATCHED = 2**12, 2**10
_LEAST_EXAMPLES, _LEAST_LABELS = 32, 2**10  # What the end measures, however short the run was
_PULL_WEIGHT = 1 / 12  # Like LABEL_WEIGHT, for each example of a draw. The pull has little noise.
_STEP_NOISE = 0.1  # The share of the starting loss that large steps may add until they shrink
_STEERING = 0.3  # The errors by which λ aims lower, since a repair costs more than a push
_STRIPS = 16  # Of a wide input. Narrower ones would turn a large image into noise.
_MEMORISED = 0.25  # The share of the watched loss by which the fitted examples then do better


@dataclasses.dataclass(eq=False)
class RiseLimit(TrackedLimit):
    start: StartingModel
    is_about_new_data = True

    def warn_if_too_small(self, state: LimitState) -> None:
        """Warn if the margin would take more than half of the limit.

        A rise r has a variance of about 2 r per label for a cross-entropy, and of 4 r Φ for a
        squared error.
        """
        data = self.data
        found = data.map(lambda batch: data.evaluator.measure_examples(batch)[1], data.draw(0)[:1])
        has_logits = data.ranks.any(any(c.has_logits for criteria in found for c in criteria))
        variance = 2.0 if has_logits else 4 * abs(state.first_loss)
        labels = math.sqrt(data.labels_per_example)  # Those of one example are not independent.
        needed = 4 * MARGIN**2 * variance / labels / self.bound if self.bound else math.inf
        groups = len(set(self.group_of.values())) / max(len(self.group_of), 1)
        if needed > (count := round(data.count * (groups or 1))):
            way_out = f"About {float(f'{needed:.2g}'):,.0f} would do" if self.bound else "Raise it"
            warn(
                f"With {count} independent examples, {data.name} is too small to resolve "
                f"max_rise={self.bound}: the margin for error will leave little room to learn, "
                f"and the rise on new data may still exceed it. {way_out}."
            )

    def check(self, state: LimitState, examples: float) -> None:
        """Also decide whether the labels still help.

        They do if the watched loss is under its start, which the starting outputs cannot bring
        about, or if the fitted examples do not do far better than the watched ones.
        """
        super().check(state, examples)
        if state.is_memorised or state.rise <= 0 or state.pushes < self._pushes_per_epoch:
            return
        places = self.fitted[: self.data.units(self.data.draw_size)]
        rise, error = estimate(self._compare(-1, places, self._read(places)))
        noise = MARGIN * math.hypot(error, state.rise_error)
        state.is_memorised = state.rise - rise > max(noise, _MEMORISED * abs(state.val_loss))

    def loss_of(self, state: LimitState) -> LossOf:
        evaluator, size = self.data.evaluator, abs(state.first_loss)
        pull = Pull(evaluator, self.start.in_place, evaluator.gradient_mode, size, self._logits)
        is_scripted = isinstance(evaluator.model.module, torch.jit.ScriptModule)
        if isinstance(evaluator.batch_loss, PairLoss) and not is_scripted:
            return lambda batch: pull(_blended(batch))
        return pull

    def measure(self, state: LimitState, steps: int) -> None:
        """`val_loss` is then the loss on the watched examples."""
        self.data.update_spectral_norms()
        count = min(math.ceil(self._affordable(steps) / self.data.draw_size), len(self.parts))
        rows = [row for turn in range(count) for row in self._measure_part(state, turn)]
        state.rise, state.rise_error = estimate(rows)
        self._totals = sum(row.weight for row in rows), sum(row.loss for row in rows)
        state.val_loss = self._totals[1] / (self._totals[0] or math.nan)

    def whole_loss(self, steps: int) -> float:
        """After `measure`: the loss on all examples, or in a short run on the watched ones."""
        data = self.data
        if not data.is_additive:
            return data.value(may_sample=True)
        rest = self.fitted if data.count <= self._affordable(steps) * data.ranks.size else []
        weight, total = data.totals(data.read(rest, data.pass_size), exact=True)
        return (total + self._totals[1]) / (weight + self._totals[0] or math.nan)

    def feedback(self, state: LimitState, force: float) -> float:
        """It goes by the rise that is to be expected at the end, once the steps have shrunk."""
        passing = _STEP_NOISE * abs(state.first_loss) * (1 - force)
        scale = self.bound + MARGIN * state.rise_error + passing
        return (self.excess(state) + _STEERING * state.rise_error - passing) / (scale or 1.0)

    def room(self, state: LimitState) -> float:
        return self.bound

    def push_interval(self, state: LimitState, rate_factor: float) -> int:
        """Far from the starting outputs, a strong pull that is held for long overshoots them."""
        is_steep = state.rise > 2 * self.bound and state.multiplier > 2 * LABEL_WEIGHT * state.unit
        return min(super().push_interval(state, rate_factor), 2 if is_steep else 4)

    def _share_of_labels(self, state: LimitState) -> float:
        """Labels make a gradient noisy, so the pull takes over any weight beyond a small one.

        If the margin exceeds the bound, the loss must end under its start, which takes labels.
        But examples with a single label are then memorised before a check can show it.
        """
        needs_labels = self.data.labels_per_example > 1 and self.bound < MARGIN * state.rise_error
        if state.is_memorised or needs_labels:
            return float(not state.is_memorised)
        most = LABEL_WEIGHT * (state.unit or 1.0)
        return most / max(state.multiplier, most)

    def _weak_multiplier(self) -> float:
        return max(_PULL_WEIGHT * self.data.draw_size, LABEL_WEIGHT)

    def _hold_out(self) -> tuple[Sequence[int], list[list[int]]]:
        """Half is watched. Of sequences, which hold many labels each, a quarter is enough."""
        data, count = self.data, 4 if self.data.has_sequences else 2
        places = data.sample(_SAMPLED * data.share, 0)
        groups = Groups.find(data, places)
        folds = groups.divide(count, count * _MOST_WATCHED)
        if len(folds) < 2:
            raise ValueError(
                f"max_rise holds a part of {data.name} out, but that is one example, one group, or "
                "one batch whose loss changes if it is divided. Pass more of them."
            )
        self.group_of = dict(zip(places, groups.of_place, strict=True))
        fitted, watched = folds[0].fitted, dict[int, list[int]]()
        for place in folds[0].held_out:
            watched.setdefault(self.group_of[place], []).append(place)
        self._pushes_per_epoch = data.ranks.mean(len(fitted) / data.units(data.draw_size))
        self._first_rows: dict[tuple[float, ...], list[Row]] = {}  # The starting model's, by part
        return fitted, list(watched.values())

    def _measure_part(self, state: LimitState, turn: int) -> list[Row]:
        part = turn % len(self.parts)
        return self._compare(part, self.parts[part], self._batches_of(turn))

    def _compare(self, part: int, places: Sequence[int], batches: list[Batch]) -> list[Row]:
        data = self.data
        if (key := (part, data.model.largest_pass, self.start.version)) not in self._first_rows:
            with self.start.in_place():
                self._first_rows[key] = measure_rows(data, batches)
        order = sorted(places) if data.shows_examples else places
        rows = measure_rows(data, batches, [self.group_of[place] for place in order])
        pairs = zip(rows, self._first_rows[key], strict=True)
        return [Row(*row[:3], first.loss) for row, first in pairs]

    def _affordable(self, steps: int) -> float:
        """The examples that this rank may measure at the end: twice what the checks may take."""
        data = self.data
        least = max(_LEAST_EXAMPLES, _LEAST_LABELS / data.labels_per_example) / data.ranks.size
        return max(2 * MEASURED_SHARE * steps * data.model.batch_size, least)

    @functools.cached_property
    def _logits(self) -> Logits | None:
        return find_logits(self.data, self.data.trial_batches())


def _blended(batch: Batch) -> Batch:
    """New inputs made of parts of these, so that a few hundred go further. They need no labels.

    Each takes up to half of its features, or of the strips along its last axis, from another.
    """
    x, *rest = batch.content
    if not (batch.has_rows and isinstance(x, Tensor) and x.is_floating_point() and x.ndim > 1):
        return batch
    shape = len(x), *[1] * (x.ndim - 2), _STRIPS + 1  # The last draw sets the share of the strips.
    draws = torch.rand(shape, generator=torch.Generator().manual_seed(batch.seed), device="cpu")
    is_taken = (draws[..., :-1] < draws[..., -1:] / 2).to(x.device, non_blocking=True)
    strips = torch.arange(x.shape[-1], device=x.device) * _STRIPS // x.shape[-1]
    blend = x.roll(len(x) // 2, 0).where(is_taken[..., strips], x)
    return dataclasses.replace(batch, content=(blend, *rest))
