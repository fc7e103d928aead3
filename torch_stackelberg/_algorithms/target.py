"""The outer loop of the augmented Lagrangian method: the multiplier λ and the penalty c."""

import math

from .._game.agent import LEADER
from .._game.constraint import Constraint
from .._game.game import Game, Path
from .iterate import Iterate
from .rules import running_stiffness

_INNER_REDUCTION = 0.03  # Of the residual, between two updates of λ
_HOPELESS = 1e4  # What reaching z would cost at least, as a multiple of the leader's cost so far
_COSTLY_WAIT = 8  # The most iterations between two updates of λ, once it is that costly


def is_hopeless(multiplier: float, excess: float, cost: float) -> bool:
    """By duality, removing the `excess` of Φ over z would cost at least λ times that excess."""
    return multiplier * excess > _HOPELESS * cost


class AugmentedLagrangian:
    """Keeps `game.constraint` up to date. It aims a hair under z, so that Φ ≤ z on convergence."""

    def __init__(self, game: Game, path: Path, tol: float) -> None:
        given = game.constraint
        assert given.target is not None
        self.game, self.unreachable = game, False
        self.scale = abs(given.target) or abs(path.val_loss) or 1.0
        self.slack = tol * self.scale / 2
        penalty = given.penalty or self._first_penalty(path, given.target)
        game.constraint = Constraint(given.multiplier, given.target - self.slack, penalty)
        self._goal, self._waited, self._violation = 0.0, 0, math.inf

    def is_settled(self, loss: float) -> bool:
        return abs(self.game.constraint.violation(loss)) <= self.slack

    def update(self, current: Iterate, floor: float) -> None:
        """λ ← λ̂ once the agents have answered the present λ; raise c if that helped too little."""
        old, loss = self.game.constraint, current.val_loss
        violation, multiplier = old.violation(loss), old.estimate(loss)
        is_costly = is_hopeless(multiplier, violation, current.costs.get(LEADER, 0.0))
        if not self._waited:
            self._goal = max(_INNER_REDUCTION * current.residual, floor / 100)
        self._waited += 1
        answered = current.stuck or current.residual <= self._goal
        if self.is_settled(loss) or not (answered or (is_costly and self._waited > _COSTLY_WAIT)):
            return
        self.unreachable = is_costly and violation > 0.99 * abs(self._violation)
        if not self.unreachable:
            # A violation that has changed its sign speaks of an inexact answer, not of a weak c.
            growth = 10 if violation / self._violation > 0.25 else 1
            self.game.constraint = Constraint(multiplier, old.target, old.penalty * growth)
        self._waited, self._violation = 0, violation

    def _first_penalty(self, path: Path, target: float) -> float:
        """A c under which one update of λ removes most of the violation, to first order."""
        game, gap = self.game, max(self.scale, abs(path.val_loss - target))
        if LEADER not in game.agents:
            return 1 / gap
        agent = game.agents[LEADER]
        reach = agent.own(game.costates(path, path.val_gradient[None], game.start.new_zeros(1))[0])
        sensitivity = game.dot(reach, reach) / (
            agent.control_cost + running_stiffness(game, LEADER) / 10
        )
        ceiling = 1e3 * (game.running_cost(path, LEADER) or math.inf) / gap**2
        penalty = min(10 / sensitivity if sensitivity > 0 else math.inf, ceiling)
        return penalty if math.isfinite(penalty) else 1 / gap**2
