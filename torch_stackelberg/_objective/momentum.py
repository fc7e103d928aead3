"""Gradient descent whose step length is measured on the model, not taken from a learning rate."""

import itertools
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .._model.parameters import Parameters
from .gradients import Term, add_gradient

# β up to step 16. With more, a dozen steps overshoot; with none, they zigzag in a transformer.
_FIRST_MOMENTUM, _EARLY_STEPS = 0.5, 16
_STEP = 0.35  # The share of the best single step that is taken. More derails some models.
_FLOOR = 1e-4  # A tensor whose gradient is this far under the model's holds only rounding errors.
_GROWTH, _MOST_TRIALS = 1.5, 24  # Of the line search
_MOST_DRAWS = 16  # A draw whose labels are all masked has no gradient.


class NormalisedMomentum:
    """m ← β m + gradient, and θ ← θ − η m / rms(m), where the mean is over a tensor and over time.

    One number per tensor does the work of Adam's second moment, which would take another copy of
    the weights. A step does not make the host wait for the device.
    """

    def __init__(self, parameters: Parameters, most_momentum: float = _FIRST_MOMENTUM) -> None:
        """Later steps raise β up to `most_momentum`, as 1 − c / steps in Nesterov's method."""
        self.parameters, self._most_momentum = parameters, most_momentum
        self.length = 0.0  # η
        self._momentum = parameters.zeros()
        # Steps that are too small for 16-bit weights add up here instead.
        is_coarse = any(p.itemsize <= 2 for p in parameters.parameters)
        self._travelled = parameters.zeros() if is_coarse else []
        self._sizes = torch.tensor(parameters.sizes, device="cpu").to(parameters.device)

    def start(self, origin: Sequence[Tensor]) -> None:
        self._origin, self._steps = origin, 0
        self._squares: Tensor | float = 0.0
        self.parameters.assign(origin)
        torch._foreach_zero_([*self._momentum, *self._travelled])

    def step(self, terms: Sequence[Term]) -> None:
        self._advance(self._travelled or self.parameters.tensors, self._gains(terms), self.length)
        if self._travelled:
            self.parameters.assign(self._origin, self._travelled, 1.0)

    def measure_length(self, draws: Iterable[Sequence[Term]]) -> None:
        """Set η by a line search from the origin, on the first draw that has a gradient."""
        for terms in itertools.islice(draws, _MOST_DRAWS):
            gains = self._gains(terms)
            slope = self.parameters.ranks.mean(float((gains * self._squares).sum()))
            self.length = _STEP * self._line_search(terms, gains, slope) if slope > 0 else 0.0
            self.start(self._origin)
            if slope > 0:
                return

    def _gains(self, terms: Sequence[Term]) -> Tensor:
        """Update the momentum, and return 1 / rms for each tensor."""
        damping = (1 - _FIRST_MOMENTUM) * min(_EARLY_STEPS / (self._steps + 1), 1)
        add_gradient(terms, self.parameters, self._momentum, min(1 - damping, self._most_momentum))
        for tensor in self._momentum:
            tensor.nan_to_num_(0.0, 0.0, 0.0)
        self._steps += 1
        self._squares = squares = self._squares + self.parameters.norms(self._momentum).square()
        floor = _FLOOR**2 * squares.sum() / self._sizes.sum()
        return (self._steps / torch.maximum(squares / self._sizes, floor)).sqrt().nan_to_num(0, 0)

    def _advance(self, tensors: list[Tensor], gains: Tensor, length: float) -> None:
        for tensor, momentum, gain in zip(tensors, self._momentum, gains, strict=True):
            tensor.addcmul_(momentum, gain.to(tensor.device), value=-length)

    def _line_search(self, terms: Sequence[Term], gains: Tensor, slope: float) -> float:
        def losses_at(length: float) -> list[float]:
            self._advance(self.parameters.tensors, gains, length)
            losses = [loss for term in terms for loss in term.losses()]
            self.parameters.assign(self._origin)
            return torch.stack(losses).tolist() if losses else []

        def total(losses: list[float]) -> float:
            """A batch whose labels are all ignored gives NaN from the start, and is left out."""
            mine = sum(x for x, first in zip(losses, firsts, strict=True) if math.isfinite(first))
            everyone = self.parameters.ranks.total(mine)[0]
            return everyone if math.isfinite(everyone) else math.inf

        firsts = losses_at(0.0)
        start = total(firsts)
        # A straight line would reach a loss of 0 at 8 times the first trial.
        length, trials = (abs(start) or 1.0) / slope / 8, _MOST_TRIALS
        while not (best := total(losses_at(length))) < start:
            if (trials := trials - 3) <= 0:
                return 0.0
            length /= _GROWTH**3
        for _ in range(trials):
            loss = total(losses_at(length * _GROWTH))
            if not best - loss > 0.01 * (start - best):  # A separable batch has no minimum.
                break
            length, best = length * _GROWTH, loss
        return length
