"""A lone agent's problem, with most of the iterations done on a coarser time grid."""

import dataclasses

import torch
from torch import Tensor

from .._game.flow import EulerFlow
from .._game.game import Game, Path
from .._game.modes import largest_curvature
from .._game.slices import Slices
from .._game.strides import StrideFlow
from .descent import MEMORY, Descent
from .rules import Rule

# A stride is stable up to 2/L, and the control can lead to where the curvature L is twice as large.
_LONGEST_STRIDE = 0.75
_FEWEST_STRIDES = 8  # Fewer cannot show the control's shape.
_LEAST_STEPS = 8  # In a stride, which costs as much as 2.3 of them
# What a coarse solve leaves of its residual: about the error of the coarse model itself
_ACCURACY = 0.03
_STEPS = 100  # Of one coarse solve. It keeps as many pairs, where the fine ones' memory allows.
_USEFUL, _MOST_MISSES = 0.7, 4  # A step that leaves more of the fine residual is a miss.


def lone_descent(game: Game, rule: Rule, role: str, path: Path) -> Descent:
    """Two levels if the steps are several times shorter than stability demands; else one."""
    flow, stages = game.flow, game.slices.stages
    factors = [
        k
        for k in range(2, stages // _FEWEST_STRIDES + 1)
        if stages % k == 0 and k * flow.substeps >= _LEAST_STEPS
    ]
    if factors and game.slices.ranks.size == 1 and game.agents[role].bound is None:
        curvature = max(largest_curvature(flow.field_at(0), at, 6) for at in (game.start, path.end))
        if stable := [k for k in factors if k * flow.duration * curvature <= _LONGEST_STRIDE]:
            return TwoLevel(game, rule, role, stable[-1])
    return Descent(game, rule, role)


class TwoLevel(Descent):
    """Defect correction: the coarse cost is tilted until its gradient agrees with the fine one.

    With R the mean over `factor` stages and I the interpolation back, L-BFGS takes for Hessian⁻¹ g

        I (R u − v) + (g − I R g)/effort,     v = argmin J_coarse(v) + ⟨R g − g_coarse(R u), v⟩.

    After a few steps in a row that gain little, the descent goes on with one level.
    """

    def __init__(self, game: Game, rule: Rule, role: str, factor: int) -> None:
        super().__init__(game, rule, role)
        flow = game.flow
        fine_step = flow.step if isinstance(flow, EulerFlow) else 0.0
        coarse = dataclasses.replace(
            game,
            flow=StrideFlow(flow.field_at, flow.duration * factor, fine_step=fine_step),
            slices=Slices(game.slices.stages // factor, 1, game.slices.ranks),
        )
        self._factor, self._coarse = factor, _Tilted(coarse, rule, role, min(MEMORY * factor, _STEPS))
        self._is_first, self._misses = True, 0

    def step(self) -> bool:
        before, cost, moved = self.residual, self.cost, super().step()
        # In a curved valley the residual can rise although the cost falls as well as it can.
        foreseen = self._coarse.fall
        gained = self.residual <= _USEFUL * before or cost - self.cost >= foreseen / 2 > 0
        self._misses = 0 if gained and self._misses < _MOST_MISSES else self._misses + 1
        if self._is_first:  # So long a step says little about the curvature at its end.
            self._is_first = False
            self._pairs.clear()
        return moved

    def _newton_step(self, g: Tensor, y: Tensor | None = None, curvature: float = 1.0) -> Tensor:
        if self._misses >= _MOST_MISSES:
            return super()._newton_step(g, y, curvature)
        coarse, smooth = self._coarse, self._restricted(g)
        u = self._restricted(self.path.controls[self.role])
        coarse.game.constraint = self.game.constraint
        coarse.start_like(coarse.game.forward({self.role: u}), smooth)
        coarse.reach(_ACCURACY * coarse.residual, _STEPS)
        change = u - coarse.path.controls[self.role] - smooth / self.agent.effort
        return self._interpolated(change).add_(g, alpha=1 / self.agent.effort)

    def _restricted(self, fine: Tensor) -> Tensor:
        return fine.unflatten(0, (-1, self._factor)).mean(1)

    def _interpolated(self, coarse: Tensor) -> Tensor:
        """Linear within each coarse stage, with the same mean."""
        (slopes,) = torch.gradient(coarse, dim=0)
        offsets = (torch.arange(self._factor).to(coarse) + 0.5) / self._factor - 0.5
        return torch.addcmul(coarse[:, None], offsets[:, None], slopes[:, None]).flatten(0, 1)


class _Tilted(Descent):
    """A descent on the cost plus ⟨tilt, u⟩."""

    cost = _first_cost = 0.0

    def start_like(self, path: Path, gradient: Tensor) -> None:
        """Begin at `path`, with the tilt that makes `gradient` the gradient there."""
        self._tilt = torch.zeros_like(gradient)
        self.start(path)
        self._tilt = gradient - self.gradient
        self._accept(path, gradient, self.cost_at(path))
        self._first_cost, self._best = self.cost, self.residual

    @property
    def fall(self) -> float:
        """What the cost has fallen by since `start_like`."""
        return self._first_cost - self.cost

    def gradient_at(self, path: Path) -> Tensor:
        return super().gradient_at(path) + self._tilt

    def cost_at(self, path: Path) -> float:
        return super().cost_at(path) + self.game.dot(self._tilt, path.controls[self.role])
