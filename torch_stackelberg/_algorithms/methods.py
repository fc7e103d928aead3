"""Chooses the iteration for a game, and replaces it with a safer one if it falters."""

import itertools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

from .._game.agent import LEADER, Controls
from .._game.flow import Flow
from .._game.game import Game, Path
from .._game.modes import largest_curvature
from .alternation import alternate
from .best_responses import best_responses
from .descent import LBFGS, Pairs, descend
from .intermediate import intermediate
from .iterate import Iterate, StepTooLong
from .rules import RULES
from .simultaneous import step_together
from .stackelberg import Anticipation

EQUILIBRIA = ("nash", "stackelberg")
_PATIENCE = 20  # Iterations in which accelerated steps have to halve the residual
_BLOW_UP = 100  # Accelerated residuals do rise now and then, but not by this factor,
_COST_RISE = 0.25  # nor together with a rise of the leader's cost by this share.
_CHECK_INTERVAL = 20  # Steps of a descent between two checks of the flow's stability


@dataclass(frozen=True)
class Method:
    algorithm: str
    equilibrium: str = "nash"
    tol: float = 1e-6
    stacked: Flow | None = None
    pairs: Pairs | None = None  # What a lone agent's L-BFGS starts from, and adds to
    may_shorten: bool = False  # Whether to raise `StepTooLong` if the flow becomes unstable
    is_careful: bool = False  # Whether to begin with the safer iteration

    def iterates(
        self, game: Game, path: Path, floor: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Iterate]:
        """`floor` gives the residual at which the run will stop, once that is known."""
        rule, both = RULES[self.algorithm], len(game.agents) == 2
        if not game.agents:
            yield from itertools.repeat(Iterate.at(game, path, 0.0, stuck=True))
        anticipates = both and self.equilibrium == "stackelberg"
        if (both or self.algorithm == "intermediate") and not self.is_careful:
            if self.algorithm == "intermediate":
                quick = intermediate(game, rule, path, self.stacked)
            else:
                quick = (step_together if anticipates else alternate)(game, rule, path)
            controls = path.controls
            del path  # The trajectory would stay in memory throughout.
            controls = yield from _until_stalled(game, quick, controls)
            del quick
            path = game.forward(controls)
        if anticipates:
            leader = Anticipation(game, rule, self.tol)
            careful = descend(leader, leader.respond(path))
        elif both:
            careful = best_responses(game, rule, path, floor)
        else:
            careful = descend(LBFGS(game, rule, next(iter(game.agents)), self.pairs), path)
        del path
        interval = 1 if both and not anticipates else _CHECK_INTERVAL
        for count, current in enumerate(careful, start=1):
            yield current
            if self.may_shorten and current.path and count % interval == 0:
                _check_step(game, current.path)


def _check_step(game: Game, path: Path) -> None:
    """Along unstable steps the cost is so rugged that no descent converges."""
    states = path.states[1:].flip(0)[:: max(game.slices.stages // 4, 1)]
    mine = (largest_curvature(game.flow.field, state, 6) for state in states)
    if (curvature := max(game.slices.ranks.gather(max(mine, default=0.0)))) * game.flow.step > 2:
        raise StepTooLong(curvature)


def _until_stalled(
    game: Game, iterates: Iterator[Iterate], controls: Controls
) -> Generator[Iterate, None, Controls]:
    """Pass `iterates` on until they stall or run away; then return the best controls seen."""
    constraint = None
    for current in iterates:
        cost = current.costs.get(LEADER, 0.0) + game.constraint.cost(current.val_loss)
        if game.constraint is not constraint:
            constraint, first = game.constraint, current.residual
            highest = cost + _COST_RISE * abs(cost)
            best, milestone, idle = math.inf, math.inf, 0
        runs_away = current.residual > first * (1 if cost > highest else _BLOW_UP)
        if runs_away or idle >= _PATIENCE or not current.is_finite:
            break
        if current.residual < best:
            best, controls = current.residual, current.controls
        milestone, idle = (best, 0) if best < milestone / 2 else (milestone, idle + 1)
        yield current
    return controls
