"""A limit with `max_rise`: on new data, the loss may end only so far above where it started.

The leader pulls towards the starting model's outputs on one part of the set. The other part is only
watched, so its rise is an honest estimate, which has to stay under the limit by a margin.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._data.batches import Batch
from .._model.user_loss import PairLoss
from .._objective.groups import Groups
from .._objective.logits import Logits, find_logits
from .._objective.pull import Pull
from .._objective.set_loss import LossOf
from .._objective.validation import ValidationLoss
from .._report.limit import LimitReport
from .._warnings import warn
from .starting_model import StartingModel
from .tracked import LONGEST_HOLD, LimitState, TrackedLimit

# The margin in standard errors. Rises are skewed, so a sample that understates the rise understates
# its error too, and the 1.3 of a normal distribution would not give 9 runs in 10.
_ERRORS = 1.6
_AIM = 0.95  # Of the limit. The rest is room for noise, which the end would have to take back.
_SAMPLED, _MOST_WATCHED = 2**12, 2**10
# Of the starting loss. So much of a rise may be the noise of large steps, which fades with the
# learning rate. A pull cannot mend it, and adds noise of its own.
_STEP_NOISE = 0.1
_STRONG_PULL = 8.0  # A value of λ. The pull has no labels, so its gradient has little noise.


class RiseLimit(TrackedLimit):
    def __init__(
        self,
        name: str,
        data: ValidationLoss,
        has_own_loss: bool,
        max_rise: float,
        start: StartingModel,
    ) -> None:
        super().__init__(name, data, has_own_loss)
        self.max_rise, self.start = max_rise, start
        self._before: dict[tuple[int, ...], Tensor] = {}  # The starting model's rows, by part

    def divide(self) -> None:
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
        self._group_of = dict(zip(places, groups.of_place, strict=True))
        # Either the rows of a pass come in the order of the places, or a pass holds whole groups.
        order = None if data.shows_examples else self._group_of.__getitem__
        self.fitted, self.watched = folds[0].fitted, sorted(folds[0].held_out, key=order)
        self._before.clear()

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
        needed = 4 * _ERRORS**2 * variance / labels / self.max_rise if self.max_rise else math.inf
        groups = len(set(self._group_of.values())) / max(len(self._group_of), 1)
        if needed > (count := round(data.count * (groups or 1))):
            way_out = (
                f"About {float(f'{needed:.2g}'):,.0f} would do" if self.max_rise else "Raise it"
            )
            warn(
                f"With {count} independent examples, {data.name} is too small to resolve "
                f"max_rise={self.max_rise}: the margin for error will leave little room to learn, "
                f"and the rise on new data may still exceed it. {way_out}."
            )

    def loss_of(self, state: LimitState) -> LossOf:
        evaluator, size = self.data.evaluator, abs(state.first_loss)
        pull = Pull(evaluator, self.start.in_place, evaluator.gradient_mode, size, self._logits)
        is_scripted = isinstance(evaluator.model.module, torch.jit.ScriptModule)
        if isinstance(evaluator.batch_loss, PairLoss) and not is_scripted:
            return lambda batch: pull(_blended(batch))
        return pull

    def push_interval(self, state: LimitState, rate_factor: float) -> int:
        if self.data.has_sequences:  # A draw has so few of them that even the pull is noisy.
            return super().push_interval(state, rate_factor)
        return 2 if state.level * rate_factor > _STRONG_PULL else LONGEST_HOLD

    def check(self, state: LimitState, batches: float) -> None:
        count = self.count_parts(batches)
        if found := self._compare(state.checks, count):
            _, rise, error = found
            change, noise = self.data.checked(rise) - state.rise, count * state.rise_error**2
            news = 1 / min(count, 3, state.checks + 1)
            if change**2 > 2 * noise:  # A mean over several parts would lag behind such a change.
                news = max(news, 1 - 2 * noise / change**2)
            state.rise += news * change
            variance = state.rise_error**2 + news * (error**2 / count - state.rise_error**2)
            state.rise_error, state.val_loss = math.sqrt(variance), state.first_loss + state.rise

    def excess(self, state: LimitState, time: float) -> float:
        # An idle leader steps in early, since what has been forgotten is slow to come back.
        aim = self.max_rise * (_AIM if state.level else _AIM / 2)
        noise = _STEP_NOISE * abs(state.first_loss)
        aim += noise * max(1 - time, 0)
        return (_upper_bound(state) - aim) / (max(self.max_rise, noise) or 1.0)

    def measure(self, state: LimitState) -> None:
        self.data.update_spectral_norms()
        before, state.rise, state.rise_error = self._compare(0, 1) or (math.nan,) * 3
        state.val_loss = before + state.rise

    def violation(self, state: LimitState) -> float:
        return (_upper_bound(state) - self.max_rise) / (self.max_rise or 1.0)

    def is_met_at_start(self, state: LimitState) -> bool:
        return True

    def report(self, state: LimitState) -> LimitReport:
        return LimitReport(
            met=self.is_met(state),
            val_loss=state.val_loss,
            rise=state.rise,
            rise_error=state.rise_error,
            multiplier=state.multiplier,
        )

    def describe_miss(self, state: LimitState) -> str:
        return (
            f"max_rise={self.max_rise} was not kept on {self.data.name}: the rise is "
            f"{state.rise:.3g} ± {state.rise_error:.2g}. Raise the limit, or keep more examples."
        )

    @functools.cached_property
    def _logits(self) -> Logits | None:
        return find_logits(self.data, self.data.trial_batches())

    def _compare(self, turn: int, count: int) -> tuple[float, float, float] | None:
        """On one part: the starting loss, the rise, and its standard error."""
        batches, places = self.part(turn, count), self.places_in(turn, count)
        key = turn % count, count, self.data.pass_size, self.start.version
        if key not in self._before:
            with self.start.in_place():
                self._before[key] = self._losses_by_group(batches, places)
        weights, before = self._before[key].unbind(1)
        if not (total := float(weights.sum())):
            return None
        rises = self._losses_by_group(batches, places)[:, 1] - before
        rise = float(rises.sum()) / total
        squares = float((rises - rise * weights).square().sum())
        error = math.sqrt(squares * len(rises) / max(len(rises) - 1, 1)) / total
        return float(before.sum()) / total, rise, error

    def _losses_by_group(self, batches: list[Batch], places: Sequence[int]) -> Tensor:
        """A weight and a weighted loss for each independent part of the batches of all ranks."""
        data = self.data
        found = data.map(lambda batch: data.measure_examples(batch)[0], batches)
        mine = torch.cat(found).tolist() if found else []
        groups: list[Hashable] = [(data.ranks.rank, k) for k in range(len(mine))]
        if len(mine) == len(places):
            groups = [self._group_of[place] for place in places]
        sums: dict[Hashable, tuple[float, float]] = {}
        for theirs in data.ranks.gather(list(zip(groups, mine, strict=True))):
            for group, (weight, loss) in theirs:
                weights, losses = sums.get(group, (0.0, 0.0))
                sums[group] = weights + weight, losses + loss
        return torch.tensor(list(sums.values()), dtype=torch.float64, device="cpu")


def _upper_bound(state: LimitState) -> float:
    """The rise that the evidence does not rule out."""
    return state.rise + _ERRORS * state.rise_error


def _blended(batch: Batch) -> Batch:
    """New inputs with the mean, covariance and range of these, so that a few hundred go further.

    Each is turned about the mean towards another, by up to 45°. They need no labels.
    """
    x, *rest = batch.content
    if not (batch.has_rows and isinstance(x, Tensor) and x.is_floating_point() and len(x) > 2):
        return batch
    angles = torch.linspace(-math.pi / 4, math.pi / 4, len(x), dtype=x.dtype, device=x.device)
    angles, mean = angles.roll(batch.seed % len(x)).view(-1, *[1] * (x.ndim - 1)), x.mean(0)
    own = x - mean
    blend = torch.addcmul(mean, angles.cos(), own).addcmul_(angles.sin(), own.roll(len(x) // 2, 0))
    return dataclasses.replace(batch, content=(blend.clamp_(x.amin(0), x.amax(0)), *rest))
