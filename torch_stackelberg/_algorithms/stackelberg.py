"""The safeguard for a Stackelberg point: the leader descends along the follower's best response."""

import math

import torch
from torch import Tensor

from .._game.agent import FOLLOWER, LEADER
from .._game.costate_response import costate_response
from .._game.game import Game, Path
from .descent import LBFGS
from .rules import Rule


class Preconditioned(LBFGS):
    """A descent for tightly coupled games, where effort is cheap. It runs in one process."""

    def precondition(self, g: Tensor) -> Tensor:
        """The v that minimises Σ ε/2 v² + a/2 x² − g v where J0 is flat, by a Riccati recursion."""
        h, a, eps = self.game.flow.duration, self.agent.state_cost, self.agent.control_cost
        v, feedbacks, value, slope = torch.empty_like(g), [], 0.0, torch.zeros_like(g[0])
        for row in reversed(range(len(g))):
            v[row] = (g[row] - slope) / (eps + h * value)
            feedbacks.append(value / (eps + h * value))
            slope, value = slope + h * value * v[row], h * a + eps * feedbacks[-1]
        x = torch.zeros_like(slope)
        for own, feedback in zip(v, reversed(feedbacks), strict=True):
            x += h * own.sub_(x, alpha=feedback)
        return v


class Anticipation(Preconditioned):
    """Every path that the leader tries has the follower's optimal control in it.

    With D masking the follower's unsaturated coordinates and r(w) the change of its costate under
    a change w of the velocity, the leader's gradient is

        g1 = P1 (p1 + r(w)) + ε u1,     where   β w + D r(w) = −D p1.
    """

    def __init__(self, game: Game, rule: Rule, tol: float) -> None:
        super().__init__(game, rule, LEADER)
        self._follower = Preconditioned(game, rule, FOLLOWER)
        self._accuracy = max(tol / 100, 10 * torch.finfo(game.start.dtype).eps)
        self.noise = max(self.noise, 10 * self._accuracy)

    def path_for(self, control: Tensor) -> Path:
        return self.respond(super().path_for(control))

    def respond(self, path: Path) -> Path:
        """`path` with the follower's best response to the leader's control."""
        if not math.isfinite(path.energy):
            return path
        follower, control = self._follower, path.controls[FOLLOWER]
        follower.start(path)
        size = follower.agent.control_cost * math.sqrt(self.game.dot(control, control))
        follower.reach(self._accuracy * (size + follower.residual), steps=200)
        return follower.path

    def gradient_at(self, path: Path) -> Tensor:
        game, roles = self.game, [LEADER, FOLLOWER]
        p1, p2 = game.agent_costates(path, roles)
        follower, control = self._follower.agent, path.controls[FOLLOWER]
        free = follower.unsaturated(control, follower.gradient(control, p2))
        return self.agent.gradient(path.controls[LEADER], p1 + self._reaction(path, p1, p2, free))

    def _reaction(self, path: Path, p1: Tensor, p2: Tensor, free: Tensor) -> Tensor:
        """r(w), with w from preconditioned conjugate gradients."""
        game, reaction, remainder = self.game, torch.zeros_like(p1), -p1 * free
        direction = self._follower.precondition(remainder) * free
        size = game.dot(remainder, direction)
        goal = self._accuracy**2 * size
        for _ in range(200):
            if not size > goal:
                break
            r = costate_response(game, path, p2, direction)
            product = (r * free).add_(direction, alpha=self._follower.agent.control_cost)
            if not (curvature := game.dot(direction, product)) > 0:
                break
            reaction.add_(r, alpha=size / curvature)
            remainder.sub_(product, alpha=size / curvature)
            smoothed = self._follower.precondition(remainder) * free
            size, previous = game.dot(remainder, smoothed), size
            direction = smoothed.add_(direction, alpha=size / previous)
        return reaction
