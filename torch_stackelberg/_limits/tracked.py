"""What every kind of limit has: a state, examples that are watched, and a term to descend on."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._data.batches import Batch
from .._data.transfer import next_transfer
from .._objective.gradients import Term
from .._objective.set_loss import LossOf
from .._objective.validation import ValidationLoss
from .._report.limit import LimitReport
from .centring import with_centred_gradients

LONGEST_HOLD = 4  # Steps. With 6 or 8, a BatchNorm network learnt far less.
_WEAK, _STRONG = 0.35, 0.5  # Values of λ, for a gradient that is as noisy as that of J0
_HIGH, _HIGHEST = 10.0, 100.0  # Values of λ
_RAMP = 0.75  # The share of the run in which the bound on λ grows from 1 to its full height


@dataclass
class LimitState:
    """Part of the checkpoint format: plain numbers, which are the same on every rank."""

    first_loss: float
    val_loss: float
    rise: float = 0.0
    rise_error: float = 0.0
    multiplier: float = 0.0  # λ
    level: float = 0.0  # The integral term of λ's feedback, in λ's unit; 0 if the limit is slack
    unit: float = 0.0  # The λ at which this loss weighs as much as the training loss
    checked_at: int = 0
    checks: int = 0

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "LimitState":
        """The state from its fields in a checkpoint of any format."""
        return cls(**saved)

    @property
    def is_high(self) -> bool:
        """Whether the limit far outweighs the training loss."""
        return self.level >= _HIGH


class TrackedLimit(ABC):
    """A `Limit` in a run. Its methods are collectives, and belong inside `model.isolated()`.

    Attributes:
        fitted: The places on this rank that the leader takes gradients on.
        watched: Those whose loss sets λ. A check measures one part of them after another.
    """

    fitted: Sequence[int]
    watched: Sequence[int]

    def __init__(self, name: str, data: ValidationLoss, has_own_loss: bool) -> None:
        self.name, self.data, self.has_own_loss = name, data, has_own_loss
        self.forget_batches()

    @abstractmethod
    def divide(self) -> None:
        """Set `fitted` and `watched`, after the data has been regrouped."""

    @abstractmethod
    def loss_of(self, state: LimitState) -> LossOf:
        """The loss whose gradient the leader pushes against."""

    def push_interval(self, state: LimitState, rate_factor: float) -> int:
        """The steps for which a push is held, if the learning is slowed by `rate_factor`.

        A push that is held adds its batch's noise again and again, so a strong one is held less.
        """
        if state.level <= _WEAK:
            return LONGEST_HOLD
        # Every step takes twice the time, which pays only where a loss is kept and not lowered.
        return 1 if state.level > _STRONG and self.is_met_at_start(state) else 2

    @abstractmethod
    def check(self, state: LimitState, batches: float) -> None:
        """Update the running estimate of the loss, from about so many more batches."""

    @abstractmethod
    def excess(self, state: LimitState, time: float) -> float:
        """How far the loss is above what it should be at this share of the run, in its own unit."""

    @abstractmethod
    def measure(self, state: LimitState) -> None:
        """Measure in full what `violation` depends on."""

    @abstractmethod
    def violation(self, state: LimitState) -> float:
        """How far the bound is exceeded, as a share of it. It is 0 or less if the bound holds."""

    @abstractmethod
    def is_met_at_start(self, state: LimitState) -> bool: ...

    @abstractmethod
    def report(self, state: LimitState) -> LimitReport: ...

    @abstractmethod
    def describe_miss(self, state: LimitState) -> str: ...

    def is_met(self, state: LimitState) -> bool:
        return self.violation(state) <= 0

    def warn_if_too_small(self, state: LimitState) -> None:  # noqa: B027
        """Only a limit that holds examples out needs a certain number of them."""

    def highest_level(self, state: LimitState, time: float) -> float:
        """The bound on λ at this share of the run.

        A λ beyond 10 helps only by slowing the learning, so only if the start met the limit. That
        bound is reached gradually, since early slowing costs the new task more than it protects.
        """
        return _HIGHEST ** min(time / _RAMP, 1.0) if self.is_met_at_start(state) else _HIGH

    def term(self, state: LimitState, seed: int, factor: float, interval: int = 0) -> Term:
        """`factor` times the loss on one draw, or on half of one for a weak push.

        `interval` is the number of steps for which a push is held, or 0 after training has ended.
        """
        data, loss_of = self.data, self.loss_of(state)
        if interval:
            loss_of = with_centred_gradients(loss_of, data.model.state.batch_norms())
        is_halved = interval == LONGEST_HOLD
        count = max(data.draw_size // 2, data.least_draw_size) if is_halved else data.draw_size
        batches = self._draws.get(seed, count, lambda k: data.draw(k, count, self.fitted))
        return Term(data, batches, loss_of, factor)

    def count_parts(self, batches: float) -> int:
        """The parts of about so many batches into which the watched examples divide."""
        most = self.data.ranks.mean(len(self.watched))
        return max(round(most / self.data.units(batches * self.data.draw_size)), 1)

    def part(self, turn: int, count: int) -> list[Batch]:
        """The batches of the part whose turn it is."""
        return self._parts.get(turn, count, lambda k: self.data.parts(self.places_in(k, count)))

    def places_in(self, turn: int, count: int) -> Sequence[int]:
        """The watched places in the part whose turn it is."""
        return self.watched[turn % count :: count]

    def forget_batches(self) -> None:
        self._draws, self._parts = _ReadAhead(self.data), _ReadAhead(self.data)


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
