"""One agent's own problem, by its algorithm's step under quasi-Newton acceleration."""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from .._game.game import Game, Path
from .iterate import Iterate, much_changed
from .rules import Rule, backtrack

MEMORY = 8  # Pairs of L-BFGS, each twice the size of a control
_SMALL_MEMORY, _SMALL = 24, 100_000  # Controls with so few entries can afford more pairs.
_PATIENCE = 10  # Noisy steps that lower neither the cost nor the residual, before giving up
_ASYMMETRY = 0.1  # Relative to the curvature; noise gives about 1

Pairs = deque[tuple[Tensor, Tensor]]  # The last steps, each with its change of the gradient


def no_pairs(game: Game, room: int = MEMORY) -> Pairs:
    is_small = game.slices.stages * len(game.start) <= _SMALL
    return deque(maxlen=max(room, _SMALL_MEMORY) if is_small else room)


class LBFGS:
    """Projected L-BFGS with a line search on the true cost.

    Whenever that finds no descent, the step of `rule` is taken, which always has one.
    """

    path: Path
    gradient: Tensor
    cost: float
    residual: float

    def __init__(self, game: Game, rule: Rule, role: str, pairs: Pairs | None = None) -> None:
        self.game, self.rule, self.role, self.agent = game, rule, role, game.agents[role]
        self.noise = torch.finfo(game.start.dtype).eps ** 0.5  # Of the cost, relative to it
        self._pairs = no_pairs(game) if pairs is None else pairs
        self._constraint = game.constraint

    def path_for(self, control: Tensor) -> Path:
        return self.game.forward({**self.path.controls, self.role: control})

    def gradient_at(self, path: Path) -> Tensor:
        return self.game.gradient(path, self.role)

    def cost_at(self, path: Path) -> float:
        return self.game.cost(path, self.role)

    def precondition(self, g: Tensor) -> Tensor:
        """The inverse of a model of the Hessian, up to a factor, times `g`."""
        return g

    def start(self, path: Path) -> None:
        """Begin at `path`, keeping the curvature seen so far unless it is void."""
        if much_changed(self._constraint, self.game.constraint):
            self._constraint = self.game.constraint
            self._pairs.clear()
        self._accept(path, self.gradient_at(path), self.cost_at(path))
        self._best, self._idle = self.residual, 0

    def reach(self, goal: float, steps: int = 40) -> bool:
        """Step until the residual is at most `goal`; say whether that succeeded."""
        for _ in range(steps):
            if self.residual <= goal or not self.step():
                break
        return self.residual <= goal

    def step(self) -> bool:
        """Move to a better control, or say that there is none to be found."""
        if not 0 < self.residual < torch.inf or self._idle >= _PATIENCE:
            return False
        if self._pairs and self._search(self._direction()):
            return True
        self._pairs.clear()
        control = self.path.controls[self.role]
        stiffness = backtrack(self.game, self.rule, self.path, self.role, self.gradient)
        return self._search(self.rule(self.agent, control, self.gradient, stiffness) - control)

    def _direction(self) -> Tensor:
        dot = self.game.dot
        free = self.agent.unsaturated(self.path.controls[self.role], self.gradient)
        q, terms = self.gradient * free, []
        for s, y in reversed(self._pairs):
            if self.agent.bound is not None:
                s, y = s * free, y * free
            if (curvature := dot(s, y)) > 0:
                terms.append((s, y, curvature, dot(s, q) / curvature))
                q.sub_(y, alpha=terms[-1][3])
        scale = 0.0
        if terms:  # Agree with the newest change of the gradient.
            _, y, curvature, _ = terms[0]
            scale = curvature / (dot(y, self.precondition(y)) or curvature)
        r = self.precondition(q).mul_(scale).mul_(free)
        for s, y, curvature, share in reversed(terms):
            r.add_(s, alpha=share - dot(y, r) / curvature)
        return r.neg_()

    def _search(self, direction: Tensor) -> bool:
        control, length = self.path.controls[self.role], 1.0
        noise = self.noise * abs(self.cost)
        for _ in range(20):
            trial = self.agent.clip(control + length * direction)
            step = trial - control
            slope = self.game.dot(self.gradient, step)
            if not slope < 0:
                length /= 4
                continue
            path = self.path_for(trial)
            cost = self.cost_at(path)
            rise, shrink = cost - self.cost, 0.1
            if rise <= noise:
                gradient = self.gradient_at(path)
                end_slope = self.game.dot(gradient, step)
                # Near the solution rounding hides the change of the cost, but not of its slope.
                measurable = -slope > noise
                if abs(end_slope) < torch.inf and (
                    rise <= 1e-4 * slope if measurable else end_slope <= -0.9 * slope
                ):
                    change, progress = gradient - self.gradient, rise < -noise
                    is_smooth = progress or self._is_symmetric(step, change)
                    if end_slope > slope:
                        self._pairs.append((step, change))
                    self._accept(path, gradient, cost)
                    self._count(progress, is_smooth)
                    return True
                shrink = slope / (slope - end_slope) if end_slope > 0 else 0.5
            elif rise < torch.inf:
                shrink = slope / (2 * (slope - rise))
            length *= min(max(shrink, 0.05), 0.5)
        return False

    def _accept(self, path: Path, gradient: Tensor, cost: float) -> None:
        self.path, self.gradient, self.cost = path, gradient, cost
        self.residual = self.game.residual(self.role, path.controls[self.role], gradient)

    def _is_symmetric(self, s: Tensor, y: Tensor) -> bool:
        """Whether this step and the last agree on one Hessian, which rounding and kinks prevent.

        In a narrow valley the residual stays level for many sound steps, whose gain is too small
        to show in the cost. This tells them from steps that merely follow noise.
        """
        if not self._pairs:
            return False
        dot, (last_s, last_y) = self.game.dot, self._pairs[-1]
        asymmetry = dot(s, last_y) - dot(last_s, y)
        return asymmetry**2 < _ASYMMETRY**2 * dot(s, y) * dot(last_s, last_y)

    def _count(self, progress: bool, is_smooth: bool) -> None:
        self._idle = 0 if progress or self.residual < self._best else self._idle + (not is_smooth)
        self._best = self.residual if progress else min(self._best, self.residual)


def descend(descent: LBFGS, path: Path) -> Iterator[Iterate]:
    """One step per iteration."""
    game = descent.game
    while True:
        constraint, moved = game.constraint, True
        descent.start(path)
        while game.constraint is constraint:
            path = descent.path
            yield Iterate.at(game, path, descent.residual, stuck=not moved)
            if game.constraint is constraint:
                moved = descent.step()
