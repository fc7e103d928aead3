"""What stays fixed through a run: the model, its data, and the user's settings."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from .._algorithms.rules import RULES
from .._checks import check_choice, check_count, check_finite, check_not_negative, check_positive
from .._objective.data import Data
from .._objective.masks import Coordinates
from .._objective.model import BatchLoss
from .._objective.objective import Objective
from .._objective.sandbox import Sandbox, sandbox
from .._objective.shared import Pooled, SharedData
from .._objective.sources import open_data
from .._objective.weights import Weights
from .._ranks import Ranks

_LARGEST_DRAW = 256


@dataclass(frozen=True)
class Settings:
    total_steps: int
    target: float | None
    algorithm: str
    slices: int
    alpha: float
    beta: float
    plan_every: int
    budget: float

    def __post_init__(self) -> None:
        for name in ("total_steps", "slices", "plan_every"):
            check_count(name, getattr(self, name))
        if self.target is not None:
            check_finite("target", self.target)
        check_choice("algorithm", self.algorithm, RULES)
        check_not_negative("alpha", self.alpha)
        check_positive("beta", self.beta)
        check_positive("budget", self.budget)


class Problem:
    """Building one tries the loss on both data sets, so that a mistake shows before training."""

    def __init__(
        self,
        model: nn.Module,
        weights: Weights,
        train_data: Any,
        val_data: Any,
        batch_loss: BatchLoss,
        coordinates: Coordinates,
        ranks: Ranks,
    ) -> None:
        self.model, self.batch_loss = model, batch_loss
        self.coordinates, self.ranks = coordinates, ranks
        with self.borrow(weights) as box:
            self.train = open_data(train_data, "train_data")
            val = open_data(val_data, "val_data", may_be_empty=ranks.size > 1)
            _try_small_batch(box, self.train, training=True)
            _try_small_batch(box, val, training=False)
            self.val = SharedData(val, "val_data", ranks)

            # Our batches are no larger than the user's, so that they fit wherever those do.
            self.batch_size = max(self.train.draw(k, _LARGEST_DRAW).size for k in range(2))
            sample = self.val.sample(0, self.batch_size, 8)
            drawn = sum(batch.size for batch in sample) / max(len(sample), 1)
            train_size, self.val_draw_size = ranks.total(self.batch_size, drawn)
            self.draws_per_step = train_size / self.val_draw_size
            self.first_val_loss = checked_val_loss(self.val.over(box, sample).value(box.theta))

    @contextmanager
    def borrow(self, weights: Weights) -> Iterator[Sandbox]:
        self.ranks.device = weights.device
        with self.ranks.together(), sandbox(self.model, weights, self.batch_loss) as box:
            box.adopt_buffers(self.ranks)
            yield box

    def train_loss(self, box: Sandbox, draw: int, size: int, *, training: bool) -> Pooled:
        """J0 on one batch per rank, which differs from rank to rank and from draw to draw."""
        batch = self.train.draw(draw * self.ranks.size + self.ranks.rank, size)
        return Pooled(Objective(box, [batch], training=training), 1 / self.ranks.size, self.ranks)

    def agreed(self, number: float | Tensor) -> float:
        """The mean over the ranks, so that rounding cannot make them decide differently."""
        return self.ranks.total(float(number))[0] / self.ranks.size


def checked_val_loss(loss: float | Tensor) -> float:
    if not math.isfinite(value := float(loss)):
        raise ValueError(
            f"The validation loss is not finite ({value}) at the present weights. Look for NaN or "
            "infinity in val_data and the model; if training diverged, lower the learning rate."
        )
    return value


def _try_small_batch(box: Sandbox, data: Data, training: bool) -> None:
    """Find out whether the model takes batches of another size than the user's."""
    for batch in data.sample(0, 7):
        try:
            box.loss(box.theta, batch, training)
        except Exception:  # Any fault but the size recurs on the user's own batch.
            data.divisible = False
            box.loss(box.theta, next(data.whole()), training)
        return
