"""Batches of our own from the training set, which mean what the user's batches mean."""

import math
from typing import Any

from .._objective.batches import Batch
from .._objective.data import Examples
from .._objective.loan import Mode
from .._objective.problem import Problem
from .._objective.shared_set import SharedSet
from .._objective.sources import DATASET_BATCH, open_data
from .._objective.streams import Stream

_UNSEEN_BATCH = 256  # What a pair of tensors is cut to, unless the user's batch size has been seen


class TrainingSet:
    def __init__(self, problem: Problem, train_data: Any) -> None:
        self.problem = problem
        with problem.ranks.together():
            self.source = open_data(train_data, "train_data", glimpse=True)
        self.set = SharedSet(self.source, "train_data", problem.passes)

    def arrange(self, seen_size: int) -> None:
        """Settle the batch size, which is also the trusted set's, and try the loss on a batch."""
        problem, source = self.problem, self.source
        if not isinstance(source, Examples):
            size = max(batch.size for batch in source.read(range(min(source.units, 2)), 0))
        elif source.has_batch_size:
            size = source.per_batch
        else:
            unseen = _UNSEEN_BATCH if source.is_tensors else DATASET_BATCH
            size = min(seen_size or unseen, source.units)
        problem.batch_size = max(problem.ranks.gather(size))
        if isinstance(source, Examples) and source.has_batch_size and not source.is_shuffled:
            source = source.as_batches()
        self.set.share_out(source)

    def try_loss(self) -> None:
        """Fall back on the user's own batches if the loss refuses ours."""
        try:
            self.problem.passes.loss(self.draw(0)[0], Mode.TRAIN)
        except Exception:  # Any fault but the size recurs on the user's own batch.
            if not isinstance(self.set.data, Examples):
                raise
            self.problem.passes.loss(next(self.source.whole()), Mode.TRAIN)

    def draw(self, seed: int) -> list[Batch]:
        """One batch, which differs from rank to rank and from seed to seed."""
        data, ranks = self.set.data, self.problem.ranks
        seed = seed * ranks.size + ranks.rank
        count = self.problem.batch_size if isinstance(data, Examples) else 1
        return data.read(sorted(data.sample(count, seed)), seed)

    @property
    def steps_per_epoch(self) -> float | None:
        if isinstance(self.source, Stream) and not self.source.has_known_length:
            return None
        return self.set.count / self.problem.batch_size / self.problem.ranks.size

    def whole(self) -> SharedSet:
        """All of the set, of which a stream has so far shown only its first batches."""
        if not isinstance(self.source, Stream):
            return self.set
        source = open_data(self.source.source, "train_data")
        whole = SharedSet(source, "train_data", self.problem.passes)
        whole.share_out(source)
        return whole

    def loss(self, first: int) -> float:
        """J0 on a few draws from this one on, by which two sets of weights can be compared."""
        loss = self.set.mean(batch for k in range(8) for batch in self.draw(first + k))
        return math.inf if loss is None else loss
