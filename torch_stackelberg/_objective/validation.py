"""Φ: the loss on a set that a leader aims at, which is the trusted set or that of a limit."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._data.batches import Batch
from .._data.datasets import Examples
from .._data.groups import assign_groups
from .._data.sources import open_data
from .._model.criteria import Criterion
from .._model.evaluator import Evaluator
from .regrouping import smallest_safe_units
from .set_loss import SetLoss

_LARGEST_DRAW = 256  # A gradient over more examples costs more and steers no better.
_LEAST_LABELS = 32  # Nor should it rest on fewer labels than this, however small the batches are.
_MOST_MEASURED = 2**13  # So many examples give a loss to about 1%.
_POWER_ITERATIONS = 30  # After so many, a spectral norm has converged.


class ValidationLoss(SetLoss):
    def __init__(self, evaluator: Evaluator, data: Any, name: str, groups: Any = None) -> None:
        ranks = evaluator.model.ranks
        with ranks.together():
            source = open_data(data, name, may_be_empty=ranks.size > 1)
            if groups is not None:
                assign_groups(source, groups)
        super().__init__(evaluator, source, name)
        self.labels_per_example = 1.0  # Above 1 for a loss over tokens or pixels
        self.shows_examples = False  # Whether one pass gives each example's part in the loss
        self._tried_on: list[torch.device] = []
        self._inspected: tuple[object, float | None, float] = None, None, math.nan

    @property
    def draw_size(self) -> int:
        """The examples that this rank contributes to one gradient."""
        return min(max(self.model.batch_size, self.least_draw_size), _LARGEST_DRAW)

    @property
    def least_draw_size(self) -> int:
        least = math.ceil(_LEAST_LABELS / self.labels_per_example / self.ranks.size)
        return min(least, _LARGEST_DRAW)

    @property
    def has_sequences(self) -> bool:
        return self.labels_per_example >= 16

    @property
    def own_batch_size(self) -> int | None:
        """The batch size of the user's loader, if the set came in one."""
        source = self.source
        return source.per_batch if isinstance(source, Examples) and source.has_batch_size else None

    @property
    def pass_size(self) -> int:
        """The examples in one pass, which must fit wherever the user's own passes do."""
        model, own = self.model, self.own_batch_size or math.inf
        return int(min(model.batch_size, own, _LARGEST_DRAW, model.largest_pass))

    def find_requirements(self) -> None:
        """Try the loss on a batch, so that a mistake shows before training."""
        source = self.source
        if not source.units or self._tried_on == self.model.devices:
            return
        try:
            self.evaluator.find_requirements(next(source.whole(most=self.pass_size)))
        except Exception:  # Any fault but the size recurs on the user's own batch.
            if source.per_batch <= self.pass_size:
                raise
            self.evaluator.find_requirements(next(source.whole()))
        self._tried_on = self.model.devices

    def regroup(self) -> None:
        """Find out anew how the set may be regrouped, which untrained weights can hide."""
        self.share_out(*smallest_safe_units(self.source, self.evaluator, self.pass_size))

    def inspect(self) -> float:
        """Find out how the set may be read, and estimate Φ, unless a pass shows nothing new."""
        self.find_requirements()
        setting = self.model.devices, self.ranks.size, self.pass_size
        known, trial_loss, loss = self._inspected
        if self.ranks.any(known != setting) or trial_loss != self._trial_loss():
            self.regroup()
            self._inspected = setting, self._trial_loss(), (loss := self.estimate())
        return loss

    def _trial_loss(self) -> float | None:
        return self.mean(self.draw(0, self.pass_size))

    def estimate(self) -> float:
        """Φ on a few batches. It also counts the labels per example."""
        batches = self.draw(0, 4 * self.pass_size)
        called = self.map(
            lambda b: len(self.evaluator.measure_examples(b)[0]) == b.size, batches[:1]
        )
        self.shows_examples = self.ranks.all(all(called))
        weight, total = self.totals(batches)
        if not weight:
            return self.checked(self.value())
        self.labels_per_example = weight / self.ranks.total(sum(b.size for b in batches))[0]
        return self.checked(total / weight)

    def measure_examples(self, batch: Batch) -> tuple[Tensor, list[Criterion]]:
        """As the evaluator's, but the number of rows is the same at any weights.

        It could vary if the loss selects examples by their outputs.
        """
        rows, criteria = self.evaluator.measure_examples(batch)
        if len(rows) != (count := batch.size if self.shows_examples else 1):
            rows = (rows.sum(0) / count).expand(count, -1)
        return rows, criteria

    def part_size(self, places: Sequence[int]) -> float:
        """A batch size at which these units give at least four separate losses, where they can."""
        size = math.inf if self.shows_examples else max(len(places) * self.unit_size / 4, 2)
        return min(size, self.pass_size)

    def parts(self, places: Sequence[int]) -> list[Batch]:
        return list(self.read(places, self.part_size(places)))

    def shrink_passes(self) -> bool:
        """After memory has run out, halve our passes. Returns whether any rank could."""
        could = self.pass_size >= 2 * self.unit_size
        self.model.largest_pass = max(self.pass_size // 2, 1)
        return self.ranks.any(could)

    def draw(
        self, seed: int, examples: float | None = None, among: Sequence[int] | None = None
    ) -> list[Batch]:
        places = self.sample(examples or self.draw_size, seed, among)
        return list(self.read(places, self.pass_size, seed))

    def trial_batches(self) -> list[Batch]:
        """A few examples on the model's device, which show how the loss is built."""
        return list(self.on_device(self.draw(0, min(self.pass_size, 16))))

    def value(self, *, may_sample: bool = False, among: Sequence[int] | None = None) -> float:
        """Φ in full precision, on the whole set or on the places `among`.

        With `may_sample`, a sample stands for a very large set.
        """
        self.update_spectral_norms()
        if may_sample and self.count > _MOST_MEASURED:
            among = self.sample(_MOST_MEASURED * self.share, 0, among)
        batches = self._all_batches() if among is None else self.read(among, self.pass_size)
        loss = self.mean(batches, exact=True)
        return math.nan if loss is None else loss

    def update_spectral_norms(self, passes: int = _POWER_ITERATIONS) -> None:
        """Let the buffers of any spectral norm catch up with weights that have moved."""
        if self.model.state.spectral_norms:
            batch = self.small_batch(self.pass_size)
            for _ in range(passes if batch else 0):
                assert batch is not None
                self.evaluator.loss(batch, update_buffers=True)
            self.model.state.adopt_statistics(self.ranks)

    def checked(self, loss: float | None) -> float:
        if loss is None or not math.isfinite(loss):
            raise ValueError(
                f"The validation loss is not finite ({math.nan if loss is None else loss}) at the "
                f"present weights. Look for NaN or infinity in {self.name} and the model, or for "
                "labels that are all ignored; if training diverged, lower the learning rate."
            )
        return loss

    def _all_batches(self) -> Iterator[Batch]:
        """This rank's part of the set: in the user's own batches, unless any others will do."""
        if self.is_additive and self.data.examples() == self.source.examples():
            return self.read(self.places, self.pass_size)
        return self.own_batches()
