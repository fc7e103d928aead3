"""The last condition, p1(T) = λ ∇Φ(θ(T)), with λ such that the target holds.

A badly conditioned fit has a narrow and curved valley in Φ, and needs many short steps. They are
taken here, on θ(T) alone and with the true Φ, while the rest of the game is a linear model.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .goal import Goal, Loss

_STEPS = 60  # Tried in one call. A longer walk would leave the linear model behind.
# Shares of a damping that surely suffices, down to where float64 no longer notices them
_LADDER = 2.0 ** torch.arange(-63, 1, dtype=torch.float64, device="cpu")
_CORRECTIONS = 6  # Steps back to the valley's floor. Each costs a gradient, but no Hessian.
_LEAP = 10.0  # The most that λ changes at once, so that θ(T) keeps to one valley


@dataclass(frozen=True)
class EndResponse:
    """At offset q, θ(T) is `free` − `compliance` q, and p1(T) is `costate` + q + `pin` θ(T)."""

    free: Tensor
    compliance: Tensor
    costate: Tensor
    pin: float


@dataclass(frozen=True)
class End:
    loss: Loss
    multiplier: float
    radius: float  # How far the quadratic model of Φ was last found to hold
    is_solved: bool = False  # Whether p1(T) = λ ∇Φ, as far as rounding lets one tell


class Terminal:
    """Trust-region Newton steps on the offset q for a fixed λ, inside a search for λ."""

    def __init__(self, response: EndResponse, start: End) -> None:
        self.response, self.offset = response, torch.zeros_like(response.free)
        self._loss, self._multiplier, self._radius = start.loss, start.multiplier, start.radius
        self._identity = torch.diag(torch.ones_like(response.free))
        self._steps, self._has_moved = _STEPS, False

    def solve(self, goal: Goal, growth: float) -> End | None:
        """The end that `offset` then leads to, with λ at most `growth` times larger than before."""
        low, high, ceiling = -1.0, math.inf, growth * self._multiplier
        while (is_solved := self._settle()) and not goal.is_met(self._loss, self._multiplier, 0.5):
            excess, old = goal.excess(self._loss, self._multiplier), self._multiplier
            low, high = (old, high) if excess > 0 else (low, old)
            new = self._next_multiplier(excess)
            if not low < new < high:
                new = (max(low, 0.0) + high) / 2
            ceiling = ceiling or growth * new
            new = min(new, ceiling)
            if new == old or not math.isfinite(new) or self._steps <= 0:
                break
            self._multiplier = new
        end = End(self._loss, self._multiplier, self._radius, is_solved)
        return end if self._has_moved else None

    def _next_multiplier(self, excess: float) -> float:
        """A Newton step: in λ where Φ falls linearly, and in 1/λ² nearer to its minimum."""
        multiplier, slope = self._multiplier, self._slope(self._multiplier)
        if not slope > 0:
            return multiplier * (_LEAP if excess > 0 else 1 / _LEAP)
        if multiplier == 0 or (excess < 0 and slope > self._slope(0.0) / 2 > 0):
            return max(multiplier + excess / slope, 0.0)
        share = 1 - 2 * excess / (multiplier * slope)
        return multiplier / math.sqrt(min(max(share, _LEAP**-2), _LEAP**2))

    def _slope(self, multiplier: float) -> float:
        """−dΦ/dλ."""
        gradient, matrix = self._loss.gradient, self._matrix(multiplier * self._loss.hessian)
        return float(gradient @ self.response.compliance @ _solve(matrix, gradient))

    def _settle(self) -> bool:
        """Step until p1(T) = λ ∇Φ; say whether the steps sufficed."""
        while self._steps > 0:
            self._steps -= 1
            curvature = self._multiplier * self._loss.hessian
            shift = 0.0
            if not _is_convex(self._matrix(curvature)):
                shift = 2 * abs(float(torch.linalg.eigvalsh(curvature)[0]))
                if not _is_convex(self._matrix(curvature + shift * self._identity)):
                    return False  # The fault is the linear model's.
            if self._step(curvature, shift):
                return True
        return False

    def _step(self, curvature: Tensor, shift: float) -> bool:
        """Move if the cost falls as its model says. True if that has left nothing to gain."""
        loss, multiplier = self._loss, self._multiplier
        offset, move, damping = self._within_radius(curvature, shift)
        length, curved = float(move.norm()), float(move @ curvature @ move)
        eased = float(move @ (self.offset - offset)) - self.response.pin * length**2
        foreseen = abs((curved + eased) / 2 + damping * length**2)
        rounding = multiplier * loss.noise

        trial = Loss(loss.validation, loss.point + move)
        error = multiplier * (trial.value - loss.value - float(loss.gradient @ move)) - curved / 2
        if length < loss.validation.precision ** (1 / 3) * float(loss.point.norm()):
            # Cancellation may blur Φ more than `noise` says. Its slopes still tell.
            bent = multiplier * float((trial.gradient - loss.gradient) @ move)
            error = min(error, (bent - curved) / 2)
        for _ in range(_CORRECTIONS):
            if not error > 0.1 * foreseen + 4 * rounding:
                break
            better, further, fall = self._corrected(trial, offset, curvature, move, damping)
            if not fall > 0:
                break
            trial, offset, error = better, further, error - fall
        if not (error <= 0.9 * foreseen + 4 * rounding and trial.gradient.isfinite().all()):
            self._radius = length / 3
            return False
        if error <= 0.25 * foreseen + 4 * rounding:
            self._radius = max(self._radius, 2 * length)
        self._loss, self.offset, self._has_moved = trial, offset, True
        return multiplier == 0 or (damping == shift and foreseen <= rounding)

    def _within_radius(self, curvature: Tensor, shift: float) -> tuple[Tensor, Tensor, float]:
        """The offset, the move and the damping of the least damped step that is short enough."""
        response, loss = self.response, self._loss
        gap = response.free - response.compliance @ self.offset - loss.point
        wanted = self._multiplier * loss.gradient - self._costate(loss.point + gap, self.offset)
        dampings = gap.new_tensor([shift])
        for _ in range(2):
            damped = curvature + dampings[:, None, None] * self._identity
            changes = _solve(self._matrix(damped), wanted + damped @ gap)
            moves = gap - changes @ response.compliance.T
            fits = moves.norm(dim=1) <= self._radius
            if fits.any() or self._multiplier == 0 or len(dampings) > 1:
                break
            enough = float(wanted.norm() + (curvature @ gap).norm() + response.pin * gap.norm())
            dampings = shift + 2 * enough / self._radius * _LADDER
        k = int(fits.int().argmax()) if fits.any() else -1
        return self.offset + changes[k], moves[k], float(dampings[k])

    def _corrected(
        self, trial: Loss, offset: Tensor, curvature: Tensor, move: Tensor, damping: float
    ) -> tuple[Loss, Tensor, float]:
        """From a `trial` on the valley's wall back towards its floor, and what the cost falls by.

        The old curvature serves for the steep directions. Damping keeps the others still.
        """
        before = self._costate(trial.point, offset)
        slope = self._multiplier * trial.gradient - before + damping * move
        damping += 2 * float(slope.norm() / move.norm())  # Go back by at most half the move.
        change = _solve(self._matrix(curvature + damping * self._identity), slope)
        back = -self.response.compliance @ change
        better = Loss(trial.validation, trial.point + back)
        mean = (before + self._costate(better.point, offset + change)) / 2
        return (
            better,
            offset + change,
            self._multiplier * (trial.value - better.value) + float(mean @ back),
        )

    def _costate(self, point: Tensor, offset: Tensor) -> Tensor:
        return self.response.costate + offset + self.response.pin * point

    def _matrix(self, curvature: Tensor) -> Tensor:
        """The derivative of p1(T) − λ ∇Φ by the offset, if λΦ has this curvature."""
        return (
            self._identity
            + (curvature - self.response.pin * self._identity) @ self.response.compliance
        )


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, vector).result


def _is_convex(matrix: Tensor) -> bool:
    return bool(matrix.isfinite().all()) and float(torch.linalg.eigvals(matrix).real.min()) > 0
