"""A lone agent's problem, with most of the iterations done on a coarser time grid."""

import dataclasses

import torch
from torch import Tensor

from .._game.game import Game, Path
from .._game.modes import largest_curvature
from .._game.slices import Slices
from .descent import Descent
from .rules import Rule

_LONGEST_STEP = 1.0  # Of the coarse grid, times the largest curvature
_FEWEST_STAGES, _LEAST_FACTOR = 16, 4
_ACCURACY, _STEPS = 0.15, 10  # What a coarse solve leaves of its residual, and its most steps
_USEFUL, _MOST_MISSES = 0.7, 3  # A step that leaves more of the fine residual is a miss.


def lone_descent(game: Game, rule: Rule, role: str, path: Path) -> Descent:
    """Two levels if the steps are several times shorter than stability demands; else one."""
    flow, stages = game.flow, game.slices.stages
    factors = [k for k in range(_LEAST_FACTOR, stages // _FEWEST_STAGES + 1) if stages % k == 0]
    if factors and game.slices.ranks.size == 1 and game.agents[role].bound is None:
        curvature = max(largest_curvature(flow.field, at, 6) for at in (game.start, path.end))
        if stable := [k for k in factors if k * flow.step * curvature <= _LONGEST_STEP]:
            return TwoLevel(game, rule, role, stable[-1])
    return Descent(game, rule, role)


class TwoLevel(Descent):
    """Defect correction: the coarse cost is tilted until its gradient agrees with the fine one.

    With R the mean over `factor` stages and I the interpolation back, L-BFGS takes for Hessian⁻¹ g

        I (R u − v) + (g − I R g)/effort,     v = argmin J_coarse(v) + ⟨R g − g_coarse(R u), v⟩.

    After a few steps that gain little, the descent goes on with one level.
    """

    def __init__(self, game: Game, rule: Rule, role: str, factor: int) -> None:
        super().__init__(game, rule, role)
        coarse = dataclasses.replace(
            game,
            flow=dataclasses.replace(game.flow, step=game.flow.step * factor),
            slices=Slices(game.slices.stages // factor, 1, game.slices.ranks),
        )
        self._factor, self._coarse = factor, _Tilted(coarse, rule, role)
        self._is_first, self._misses = True, 0

    def step(self) -> bool:
        before, moved = self.residual, super().step()
        self._misses += self.residual > _USEFUL * before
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

    def start_like(self, path: Path, gradient: Tensor) -> None:
        """Begin at `path`, with the tilt that makes `gradient` the gradient there."""
        self._tilt = torch.zeros_like(gradient)
        self.start(path)
        self._tilt = gradient - self.gradient
        self._accept(path, gradient, self.cost_at(path))

    def gradient_at(self, path: Path) -> Tensor:
        return super().gradient_at(path) + self._tilt

    def cost_at(self, path: Path) -> float:
        return super().cost_at(path) + self.game.dot(self._tilt, path.controls[self.role])
