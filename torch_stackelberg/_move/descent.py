"""Steps down a loss, whose length is measured on the model and not taken from a learning rate."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._objective.batches import Batch
from .._objective.shared_set import LossOf, SharedSet
from .._objective.stake import Stake

_MOMENTUM = 0.4  # With more, a dozen steps overshoot; with none, they zigzag in a transformer.
_FLOOR = 1e-4  # A tensor whose gradient is this far under the model's holds only rounding errors.
_GROWTH, _MOST_TRIALS = 1.5, 24  # Of the line search


class Descent:
    """m ← β m + ∇Φ, and θ ← θ − η m / rms(m), where the mean runs over a tensor and over time.

    One number per tensor does the work of Adam's second moment, which would take another copy of
    the weights. η is `length`: the step that lowers the first batch's loss most.
    """

    def __init__(self, data: SharedSet, stake: Stake, loss_of: LossOf) -> None:
        self.data, self.stake, self.loss_of = data, stake, loss_of
        self.length = 0.0  # 0 until measured
        self.momentum = stake.zeros()
        # Steps that are too small for 16-bit weights add up here instead.
        is_coarse = any(p.itemsize <= 2 for p in stake.parameters)
        self._travelled = stake.zeros() if is_coarse else []
        self._sizes = [p.numel() for p in stake.parameters]

    def start(self, origin: Sequence[Tensor]) -> None:
        self.origin, self._squares, self._steps = origin, [0.0] * len(origin), 0
        self.stake.put(origin)
        torch._foreach_zero_([*self.momentum, *self._travelled])

    def step(self, batches: list[Batch], share: float = 1.0) -> None:
        """Take `share` of a full step. One whose gradient is not finite is left out."""
        _, norms = self.data.add_gradient(
            batches, self.loss_of, self.stake, self.momentum, _MOMENTUM
        )
        if not 0 < sum(norms) < math.inf:
            return
        self._steps += 1
        self._squares = [total + n * n for total, n in zip(self._squares, norms, strict=True)]
        floor = _FLOOR * math.sqrt(sum(self._squares) / sum(self._sizes) / self._steps)
        gains = [
            1 / max(math.sqrt(total / size / self._steps), floor)
            for total, size in zip(self._squares, self._sizes, strict=True)
        ]
        if not self.length:
            slope = sum(gain * norm**2 for gain, norm in zip(gains, norms, strict=True))
            self.length = self._line_search(batches, gains, slope)
        self._advance(self._travelled or self.stake.weights, gains, share * self.length)
        if self._travelled:
            self.stake.put(self.origin, self._travelled, 1.0)

    def move(self) -> list[Tensor]:
        """θ − origin. It takes the momentum's memory, until `go_on` or `start`."""
        return self._travelled or self.stake.since(self.origin, self.momentum)

    def go_on(self) -> None:
        self.stake.put(self.origin, self._travelled or self.momentum, 1.0)
        torch._foreach_zero_(self.momentum)

    def _advance(self, tensors: list[Tensor], gains: list[float], length: float) -> None:
        for tensor, momentum, gain in zip(tensors, self.momentum, gains, strict=True):
            tensor.add_(momentum, alpha=-length * gain)

    def _line_search(self, batches: list[Batch], gains: list[float], slope: float) -> float:
        def loss_at(length: float) -> float:
            self._advance(self.stake.weights, gains, length)
            rows = self.data.rows(batches, lambda batch: self.loss_of(batch) * batch.size)
            self.stake.put(self.origin)
            total, count = self.data.ranks.total(float(sum(rows)), sum(b.size for b in batches))
            return total / count if math.isfinite(total) else math.inf

        # A straight line would reach a loss of 0 at 8 times the first trial.
        start = loss_at(0.0)
        length, trials = (abs(start) or 1.0) / slope / 8, _MOST_TRIALS
        while not (best := loss_at(length)) < start:
            if (trials := trials - 3) <= 0:
                return 0.0
            length /= _GROWTH**3
        for _ in range(trials):
            loss = loss_at(length * _GROWTH)
            if not best - loss > 0.01 * (start - best):  # A separable batch has no minimum.
                break
            length, best = length * _GROWTH, loss
        return length
