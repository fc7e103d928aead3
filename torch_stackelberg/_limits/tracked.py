"""What every kind of limit has: a state, watched examples, one rule, and a term to descend on.

The rule is that a limit holds if its estimate plus `MARGIN` errors lies under its bound.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from .._data.batches import Batch
from .._data.transfer import next_transfer
from .._objective.gradients import Term
from .._objective.set_loss import LossOf
from .._objective.validation import ValidationLoss
from .._report.limit import MARGIN, LimitReport
from .centring import with_centred_gradients
from .estimate import Row, estimate

# A λ, in its unit. On half a batch of labels, held for 4 steps, it adds half of training's noise.
LABEL_WEIGHT = 0.25
MEASURED_SHARE = 0.125  # The most examples that checks measure for each one that is trained on
_LEAST_DRAWN = 4  # A smaller draw, such as of two sequences, is too noisy for the time it saves.
_MEMORY = 3  # The running estimate forgets a check after about so many more.


@dataclass
class LimitState:
    """Part of the checkpoint format: plain numbers, which are the same on every rank."""

    first_loss: float
    val_loss: float
    rise: float = 0.0
    rise_error: float = 0.0
    multiplier: float = 0.0  # λ
    integral: float = 0.0  # The integral term of λ's feedback, in λ's unit; 0 if the limit is slack
    unit: float = 0.0  # The λ at which this loss weighs as much as the training loss
    checked_at: int = 0
    checks: int = 0  # The parts that have been measured
    pushes: int = 0
    is_memorised: bool = False  # Whether the labels have stopped helping
    steps_bound: int = 0  # The steps up to `checked_at` in which λ was above 0
    steps_lost: float = 0.0  # The sum over those of the share of the learning rate withheld
    repaired: float = 0.0
    taken_back: float = 0.0

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "LimitState":
        """The state from its fields in a checkpoint of any format."""
        state = cls(**{"integral" if name == "level" else name: x for name, x in saved.items()})
        if "level" in saved and not state.rise_error:  # Formats 1 to 3 kept no rise for a target.
            state.rise = state.val_loss - state.first_loss
        return state


@dataclass(eq=False)
class TrackedLimit(ABC):
    """A `Limit` in a run. Its methods are collectives, and belong inside `model.isolated()`.

    `divide` sets `fitted`, the places on this rank that the leader takes gradients on, `watched`,
    those whose loss sets λ, and `parts`, which holds the latter in lists of about one batch.
    """

    name: str
    data: ValidationLoss
    has_own_loss: bool
    bound: float  # The value of `target` or `max_rise`
    is_about_new_data: ClassVar[bool] = False  # Only then does the estimate need a margin.

    def divide(self) -> None:
        """Call it after the data has been regrouped."""
        data, (self.fitted, groups) = self.data, self._hold_out()
        self.watched = sorted(itertools.chain(*groups))
        batches = len(self.watched) * data.unit_size / data.draw_size
        count = math.ceil(data.ranks.mean(min(batches, len(groups))))
        self.parts = [list(itertools.chain(*groups[k::count])) for k in range(count)]
        self._draws, self._batches = _ReadAhead(data), _ReadAhead(data)

    def check(self, state: LimitState, examples: float) -> None:
        """Update the running estimate, from about so many of this rank's examples at most.

        It stops as soon as the measurement shows on which side of the bound the limit is.
        """
        rows, count = list[Row](), len(self.parts)
        for done in range(1, min(max(int(examples / self.data.draw_size), 1), count) + 1):
            rows += self._measure_part(state, state.checks)
            state.checks, share = state.checks + 1, done / count
            rise, error = estimate(rows)
            if abs(rise - self.room(state)) > 2 * MARGIN * error:
                break
        if not any(row.weight for row in rows):
            return
        change, gain = self.data.checked(rise) - state.rise, 1 / min(count, _MEMORY)
        if self.is_about_new_data:
            gain = max(gain, share)
            variance = error**2 * share  # That of all watched examples, which the end measures
            known = state.rise_error**2 or variance
            state.rise_error = math.sqrt(known + gain * (variance - known))
            # An average over several checks would lag behind a change that noise cannot explain.
            gain = max(gain, 1 - 2 * (1 - share) * error**2 / change**2 if change else 0.0)
        state.rise += gain * change
        state.val_loss = state.first_loss + state.rise

    def excess(self, state: LimitState) -> float:
        """How far the rule is broken, in the unit of the loss. It is 0 or less if it holds."""
        return state.rise + MARGIN * state.rise_error - self.room(state)

    def is_met_at_start(self, state: LimitState) -> bool:
        return self.room(state) >= 0

    def push_interval(self, state: LimitState, rate_factor: float) -> int:
        """The steps for which a push is held, if the learning is slowed by `rate_factor`.

        Holding a push repeats its noise, so a stronger one is renewed more often.
        """
        strength = state.integral * rate_factor / self._weak_multiplier()
        # Every step takes twice the time, which pays only where a loss is kept and not lowered.
        return 4 if strength <= 1 else 1 if strength > 2 and self.is_met_at_start(state) else 2

    def terms(self, state: LimitState, seed: int, factor: float, interval: int = 0) -> list[Term]:
        """`factor` times the loss on one draw, or on half of one for a push that is held 4 steps.

        `interval` is the number of steps for which a push is held, or 0 after training has ended.
        """
        data, least = self.data, max(self.data.least_draw_size, _LEAST_DRAWN)
        count = min(max(data.draw_size // (2 if interval == 4 else 1), least), data.draw_size)
        batches = self._draws.get(seed, count, lambda k: data.draw(k, count, self.fitted))
        labels = self._share_of_labels(state)
        layers = data.model.state.batch_norms() if interval else {}
        return [
            Term(data, batches, with_centred_gradients(loss_of, layers), factor * share)
            for loss_of, share in ((data.evaluator.loss, labels), (self.loss_of(state), 1 - labels))
            if share
        ]

    def report(self, state: LimitState, is_final: bool = False) -> LimitReport:
        is_met, is_open = self.excess(state) <= 0, self.is_about_new_data and not is_final
        return LimitReport(
            met=is_met or (None if is_open else False),
            val_loss=state.val_loss,
            rise=state.rise,
            rise_error=state.rise_error if self.is_about_new_data else None,
            multiplier=state.multiplier,
            steps_bound=state.steps_bound,
            slowdown=state.steps_lost / max(state.checked_at, 1),
            repaired=state.repaired,
            taken_back=state.taken_back,
            _bound=self.bound,
            _is_final=is_final,
        )

    def loss_of(self, state: LimitState) -> LossOf:
        """The loss that the leader pushes against where the labels do not serve."""
        return self.data.evaluator.loss

    def warn_if_too_small(self, state: LimitState) -> None:  # noqa: B027
        """Only a limit that holds examples out needs a certain number of them."""

    @abstractmethod
    def measure(self, state: LimitState, steps: int) -> None:
        """Replace the running estimate by a measurement, at the end of a run of so many steps."""

    @abstractmethod
    def feedback(self, state: LimitState, force: float) -> float:
        """The excess that λ responds to, in a unit in which 1 is large. `force` grows to 1."""

    @abstractmethod
    def room(self, state: LimitState) -> float:
        """How far the loss may rise."""

    @abstractmethod
    def _hold_out(self) -> tuple[Sequence[int], list[list[int]]]:
        """The places to fit, and those to watch by groups."""

    @abstractmethod
    def _measure_part(self, state: LimitState, turn: int) -> list[Row]: ...

    def _share_of_labels(self, state: LimitState) -> float:
        return 1.0

    def _weak_multiplier(self) -> float:
        """The largest λ, in its unit, at which a push may be held for 4 steps."""
        return LABEL_WEIGHT

    def _batches_of(self, turn: int) -> list[Batch]:
        return self._batches.get(turn, 0, lambda k: self._read(self.parts[k % len(self.parts)]))

    def _read(self, places: Sequence[int]) -> list[Batch]:
        """Either the rows of the passes come in sorted order, or a pass holds whole groups."""
        return self.data.parts(sorted(places) if self.data.shows_examples else places)


class _ReadAhead:
    """Lists of batches that are asked for by successive numbers, and moved to a device at once."""

    def __init__(self, data: ValidationLoss) -> None:
        self._evaluator, self._waiting = data.evaluator, dict[tuple[int, int], list[Batch]]()

    def get(self, number: int, size: int, read: Callable[[int], list[Batch]]) -> list[Batch]:
        """`read(number)`. What was read ahead for another `size` is dropped."""
        if (number, size) not in self._waiting:
            device = self._evaluator.requirements.device
            moved = next_transfer(map(read, itertools.count(number)), device)
            self._waiting = {(k, size): batches for k, batches in enumerate(moved, start=number)}
        return self._waiting.pop((number, size))
