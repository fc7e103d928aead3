"""J0: the loss on the training set, on batches of our own that are made like the user's."""

from typing import Any

from .._data.batches import Batch
from .._data.datasets import Examples
from .._data.sources import DATASET_BATCH, open_data
from .._data.streams import Stream
from .._model.evaluator import Evaluator
from .._model.module_state import Mode
from .set_loss import SetLoss

_UNSEEN_BATCH = 256  # What a pair of tensors is cut to, unless the user's batch size has been seen


class TrainingLoss(SetLoss):
    def __init__(self, evaluator: Evaluator, data: Any) -> None:
        with evaluator.model.ranks.together():
            source = open_data(data, "train_data", head_only=True)
        super().__init__(evaluator, source, "train_data")

    def set_batch_size(self, observed: int = 0) -> None:
        """Set the model's batch size from the user's loader, or else from their forward pass."""
        source = self.source
        if not isinstance(source, Examples):
            size = max(batch.size for batch in source.read(range(min(source.units, 2)), 0))
        elif source.has_batch_size:
            size = source.per_batch
        else:
            unseen = _UNSEEN_BATCH if source.is_tensors else DATASET_BATCH
            size = min(observed or unseen, source.units)
        self.model.batch_size = max(self.ranks.gather(size))
        if isinstance(source, Examples) and source.has_batch_size and not source.is_shuffled:
            source = source.as_batches()
        self.share_out(source)

    def try_loss(self) -> None:
        """Try the loss on a batch, so that a mistake shows before training."""
        try:
            self.evaluator.loss(self.draw(0)[0], Mode.TRAIN)
        except Exception:  # Any fault but the size recurs on the user's own batch.
            if not isinstance(self.data, Examples):
                raise
            self.evaluator.loss(next(self.source.whole()), Mode.TRAIN)

    def draw(self, seed: int, size: int | None = None) -> list[Batch]:
        """One batch, which differs from rank to rank and from seed to seed.

        Pass a `size` only if the loss is a mean over examples. Otherwise it is the user's.
        """
        seed = seed * self.ranks.size + self.ranks.rank
        if size is not None and isinstance(self.source, Examples):
            return self.source.read(sorted(self.source.sample(size, seed)), seed)
        count = self.model.batch_size if isinstance(self.data, Examples) else 1
        (batch,) = self.data.read(sorted(self.data.sample(count, seed)), seed)
        return [batch if size is None else batch.first_rows(size)]

    @property
    def steps_per_epoch(self) -> float | None:
        if isinstance(self.source, Stream) and not self.source.has_known_length:
            return None
        return self.count / self.model.batch_size / self.ranks.size

    def whole(self) -> SetLoss:
        """All of the set, of which a stream has so far shown only its first batches."""
        if not isinstance(self.source, Stream):
            return self
        whole = SetLoss(self.evaluator, open_data(self.source.source, self.name), self.name)
        whole.share_out(whole.source)
        return whole
