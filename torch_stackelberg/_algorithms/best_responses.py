"""The safeguard for a Nash point: best responses in turn, each with a line search."""

import math
from collections.abc import Callable, Iterator

from .._game.agent import FOLLOWER, LEADER
from .._game.game import Game, Path
from .anderson import Anderson
from .descent import LBFGS
from .iterate import Iterate, much_changed
from .rules import Rule

_ACCURACY = 0.01  # What is left of an agent's residual after its response
_PATIENCE = 25


def best_responses(
    game: Game, rule: Rule, path: Path, floor: Callable[[], float]
) -> Iterator[Iterate]:
    """Slower per iteration than single steps, but untroubled by a stiff or curved terminal cost."""
    leader, follower = LBFGS(game, rule, LEADER), LBFGS(game, rule, FOLLOWER)
    anderson = Anderson(game.slices.ranks)
    best, idle = math.inf, 0
    while True:
        # A target needs answers that are more exact than `tol`, for the updates of λ.
        constraint = game.constraint
        enough = 0.9 * floor() if constraint.target is None else 0.0
        leader.start(path)
        answered = leader.reach(max(_ACCURACY * leader.residual, enough))
        follower.start(leader.path)
        residual = math.hypot(leader.residual, follower.residual)
        best, idle = (residual, 0) if residual < 0.99 * best else (best, idle + 1)
        yield Iterate.at(game, leader.path, residual, stuck=idle >= _PATIENCE)

        follower.reach(max(_ACCURACY * follower.residual, enough / 10))
        path = follower.path
        if answered:
            response = path.controls[FOLLOWER]
            change = response - leader.path.controls[FOLLOWER]
            mixed = anderson.mix(response.flatten(), change.flatten()).view_as(response)
            trial = follower.path_for(follower.agent.clip(mixed))
            if math.isfinite(game.cost(trial, LEADER)):
                path = trial
        if not answered or idle % 5 == 4:
            anderson.interrupt(forget=True)
        if game.constraint is not constraint:
            anderson.interrupt(forget=much_changed(constraint, game.constraint))
            best, idle = math.inf, 0
