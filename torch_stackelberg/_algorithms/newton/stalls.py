"""Tells from the iterates when Newton's method should not go on."""

import math

import torch
from torch import Tensor

from ..driver import Status
from ..iterate import StepTooLong
from ..target import is_hopeless
from .goal import Goal
from .terminal import End

_PATIENCE = 50  # Iterations without progress. Damped steps can need 30 to leave a saddle.
_UNSOLVED = 10  # One counts as so many if all its steps on Φ did not suffice, as at a kink.
_UNSTABLE = 3  # Iterates in a row. A single one may only have overshot.


class StallDetector:
    def __init__(self, goal: Goal) -> None:
        self._goal, self._idle, self._unstable = goal, 0, 0
        self._best = self._closest = math.inf  # The residual, and the distance from the goal
        self._gain = -math.inf  # What Φ fell by when λ last leapt

    def verdict(self, before: End, end: End, residual: float, cost: float) -> Status | None:
        """The status to end with, if any, after a step that left the leader with this `cost`."""
        excess = self._goal.excess(end.loss, end.multiplier)
        if end.is_solved and end.multiplier > 2 * before.multiplier:
            last_gain, self._gain = self._gain, before.loss.value - end.loss.value
            # On a plateau of Φ the gains are small too, but they grow with λ.
            is_in_vain = self._gain < 0.01 * excess and self._gain <= last_gain + end.loss.noise
            if is_in_vain and is_hopeless(end.multiplier, excess, cost):
                return Status.TARGET_UNREACHABLE

        self._idle += 1 if end.is_solved else _UNSOLVED
        distance = end.loss.value if self._goal.target is None else excess
        if residual < self._best / 2 or 0 < distance < 0.9 * self._closest:
            self._best, self._idle = residual, 0
            self._closest = min(self._closest, distance) if distance > 0 else self._closest
        return Status.STALLED if self._idle > _PATIENCE else None

    def check_step(self, hessians: Tensor, step: float) -> None:
        curvature = float(torch.linalg.eigvalsh(hessians).max())
        self._unstable = self._unstable + 1 if curvature * step > 2 else 0
        if self._unstable == _UNSTABLE:
            raise StepTooLong(curvature)
