"""The outer loop of the augmented Lagrangian method: the multiplier λ and the penalty c."""

import math

from .._game.agent import LEADER
from .._game.constraint import Constraint
from .._game.game import Game, Path
from .iterate import Iterate
from .rules import running_stiffness

_INNER_REDUCTION = 0.03  # Of the residual, between two updates of λ
_HOPELESS = 1e6  # What reaching z would cost, as a multiple of the leader's cost so far


class Target:
    """Keeps `game.constraint` up to date. It aims a hair under z, so that Φ ≤ z on convergence."""

    def __init__(self, game: Game, path: Path, tol: float) -> None:
        given = game.constraint
        assert given.target is not None
        self.game, self.unreachable = game, False
        self.scale = abs(given.target) or abs(path.val_loss) or 1.0
        self.slack = tol * self.scale / 2
        penalty = given.penalty or self._first_penalty(path, given.target)
        game.constraint = Constraint(given.multiplier, given.target - self.slack, penalty)
        self._goal: float | None = None
        self._violation = math.inf

    def is_settled(self, loss: float) -> bool:
        return abs(self.game.constraint.violation(loss)) <= self.slack

    def update(self, current: Iterate, floor: float) -> None:
        """λ ← λ̂ once the agents have answered the present λ; raise c if that helped too little."""
        if self._goal is None:
            self._goal = _INNER_REDUCTION * current.residual
        if not (current.stuck or current.residual <= max(self._goal, floor)):
            return
        old, loss = self.game.constraint, current.val_loss
        violation, multiplier = old.violation(loss), old.estimate(loss)
        if self.is_settled(loss):
            return
        price = multiplier * violation
        self.unreachable = LEADER not in current.costs or (
            violation > 0.99 * self._violation and price > _HOPELESS * current.costs[LEADER]
        )
        slow = abs(violation) > 0.25 * self._violation
        if not self.unreachable:
            self.game.constraint = Constraint(
                multiplier, old.target, old.penalty * (10 if slow else 1)
            )
        self._goal, self._violation = None, abs(violation)

    def _first_penalty(self, path: Path, target: float) -> float:
        """A c under which one update of λ removes most of the violation, to first order."""
        game, gap = self.game, max(self.scale, abs(path.val_loss - target))
        if LEADER not in game.agents:
            return 1 / gap
        agent = game.agents[LEADER]
        reach = agent.own(game.costates(path, path.val_gradient[None], game.start.new_zeros(1))[0])
        sensitivity = game.dot(reach, reach) / (agent.effort + running_stiffness(game, LEADER) / 10)
        ceiling = 1e3 * (game.running_cost(path, LEADER) or math.inf) / gap**2
        penalty = min(10 / sensitivity if sensitivity > 0 else math.inf, ceiling)
        return penalty if math.isfinite(penalty) else 1 / gap**2
