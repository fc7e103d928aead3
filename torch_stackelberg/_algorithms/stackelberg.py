"""The safeguard for a Stackelberg point: the leader descends along the follower's best response."""

import math

import torch
from torch import Tensor

from .._game.agent import FOLLOWER, LEADER
from .._game.costate_response import costate_response
from .._game.game import Game, Path
from .descent import LBFGS
from .rules import Rule


class Anticipation(LBFGS):
    """Every path that the leader tries has the follower's optimal control in it.

    With D masking the follower's unsaturated coordinates and r(w) the change of its costate under
    a change w of the velocity, the leader's gradient is

        g1 = P1 (p1 + r(w)) + ε u1,     where   β w + D r(w) = −D p1.
    """

    def __init__(self, game: Game, rule: Rule, tol: float) -> None:
        super().__init__(game, rule, LEADER)
        self._follower = LBFGS(game, rule, FOLLOWER)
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
        game, precondition = self.game, self._follower.preconditioner()
        reaction, remainder = torch.zeros_like(p1), -p1 * free
        direction = precondition(remainder) * free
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
            smoothed = precondition(remainder) * free
            size, previous = game.dot(remainder, smoothed), size
            direction = smoothed.add_(direction, alpha=size / previous)
        return reaction
