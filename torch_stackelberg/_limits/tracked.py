"""What every kind of limit has: a state, examples that are watched, and a term to descend on."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.batches import Batch
from .._data.transfer import next_transfer
from .._objective.gradients import Term
from .._objective.set_loss import LossOf
from .._objective.validation import ValidationLoss
from .._report import LimitReport


@dataclass
class LimitState:
    """Part of the checkpoint format: plain numbers, which are the same on every rank."""

    first_loss: float
    val_loss: float
    rise: float = 0.0
    rise_error: float = 0.0
    multiplier: float = 0.0  # λ
    level: float = (
        0.0  # The integral term of λ's feedback, in λ's unit. 0 while the limit is slack.
    )
    unit: float = 0.0  # The λ at which this loss weighs as much as the training loss
    checked_at: int = 0
    checks: int = 0


class TrackedLimit(ABC):
    """A `Limit` in a run. Its methods are collectives, and belong inside `model.isolated()`.

    Attributes:
        fits_labels: Whether its term is the loss itself, whose gradient is as noisy as J0's.
        fitted: The places on this rank that the leader takes gradients on.
        watched: Those whose loss sets λ. A check measures one part of them after another.
    """

    fits_labels = False
    fitted: Sequence[int]
    watched: Sequence[int]

    def __init__(self, name: str, data: ValidationLoss, has_own_loss: bool) -> None:
        self.name, self.data, self.has_own_loss = name, data, has_own_loss
        self._read_ahead: dict[str, dict[tuple[int, ...], list[Batch]]] = {}

    @abstractmethod
    def divide(self) -> None:
        """Set `fitted` and `watched`, after the data has been regrouped."""

    @abstractmethod
    def loss_of(self, state: LimitState, is_training: bool) -> LossOf:
        """The loss whose gradient the leader pushes against, while or after the user trains."""

    @abstractmethod
    def check(self, state: LimitState, batches: float) -> None:
        """Update the running estimate of the loss, from about so many more batches."""

    @abstractmethod
    def excess(self, state: LimitState, time: float) -> float:
        """How far the loss is above what it should be at this share of the run, in its own unit."""

    @abstractmethod
    def measure(self, state: LimitState) -> None:
        """Measure in full what `is_met` depends on."""

    @abstractmethod
    def is_met(self, state: LimitState) -> bool: ...

    @abstractmethod
    def is_met_at_start(self, state: LimitState) -> bool: ...

    @abstractmethod
    def report(self, state: LimitState) -> LimitReport: ...

    @abstractmethod
    def describe_miss(self, state: LimitState) -> str: ...

    def warn_if_too_small(self, state: LimitState) -> None:  # noqa: B027
        """Only a limit that holds examples out needs a certain number of them."""

    def highest_level(self, state: LimitState) -> float:
        """A λ beyond 10 helps only by slowing the learning, so only if the start met the limit."""
        return 100.0 if self.is_met_at_start(state) else 10.0

    def is_futile(self, state: LimitState) -> bool:
        return state.level >= self.highest_level(state)

    def term(self, state: LimitState, seed: int, factor: float, is_training: bool) -> Term:
        """`factor` times the loss on one draw. Of sequences, half a draw has labels enough."""
        data = self.data
        count = max(data.draw_size // 2, 1) if data.has_sequences else data.draw_size
        if (seed, count) not in self._read_ahead.get("draws", ()):
            draws = (data.draw(k, count, self.fitted) for k in itertools.count(seed))
            moved = next_transfer(draws, data.evaluator.requirements.device)
            self._read_ahead["draws"] = {(k, count): x for k, x in enumerate(moved, start=seed)}
        return Term(
            data,
            self._read_ahead["draws"].pop((seed, count)),
            self.loss_of(state, is_training),
            factor,
        )

    def count_parts(self, batches: float) -> int:
        """The parts of about so many batches into which the watched examples divide."""
        most = self.data.ranks.mean(len(self.watched))
        return max(round(most / self.data.units(batches * self.data.draw_size)), 1)

    def part(self, turn: int, count: int) -> list[Batch]:
        """The batches of the part whose turn it is."""
        data = self.data
        if (turn, count) not in self._read_ahead.get("parts", ()):
            parts = (data.parts(self.watched[k % count :: count], 4) for k in itertools.count(turn))
            moved = next_transfer(parts, data.evaluator.requirements.device)
            self._read_ahead["parts"] = {(k, count): x for k, x in enumerate(moved, start=turn)}
        return self._read_ahead["parts"].pop((turn, count))

    def forget_batches(self) -> None:
        self._read_ahead.clear()


def pooled(data: ValidationLoss, rows: list[Tensor]) -> Tensor:
    """The rows of all ranks in one table on the CPU."""
    mine = [torch.cat(rows).cpu().double()] if rows else []
    return torch.cat([table for theirs in data.ranks.gather(mine) for table in theirs])
