"""Chooses the iteration for a game, and replaces it with a safer one if it falters."""

import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from .._game.agent import Controls
from .._game.flow import Flow
from .._game.game import Game, Path
from .alternation import alternate
from .best_responses import best_responses
from .descent import LBFGS, Pairs, descend
from .intermediate import intermediate
from .iterate import Iterate
from .rules import RULES
from .simultaneous import step_together
from .stackelberg import Anticipation

EQUILIBRIA = ("nash", "stackelberg")
_PATIENCE = 20  # Iterations in which accelerated steps have to halve the residual
_BLOW_UP = 100  # Accelerated residuals do rise now and then, but not by this factor.


@dataclass(frozen=True)
class Method:
    algorithm: str
    equilibrium: str = "nash"
    tol: float = 1e-6
    stacked: Flow | None = None
    pairs: Pairs | None = None  # What a lone agent's L-BFGS starts from, and adds to

    def iterates(self, game: Game, path: Path) -> Iterator[Iterate]:
        rule, both = RULES[self.algorithm], len(game.agents) == 2
        if not game.agents:
            yield from itertools.repeat(Iterate.at(game, path, 0.0, stuck=True))
        anticipates = both and self.equilibrium == "stackelberg"
        if both or self.algorithm == "intermediate":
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
            careful = best_responses(game, rule, path)
        else:
            careful = descend(LBFGS(game, rule, next(iter(game.agents)), self.pairs), path)
        del path
        yield from careful


def _until_stalled(
    game: Game, iterates: Iterator[Iterate], controls: Controls
) -> Generator[Iterate, None, Controls]:
    """Pass `iterates` on until they stall or blow up; then return the best controls seen."""
    constraint = None
    for current in iterates:
        if game.constraint is not constraint:
            constraint, first = game.constraint, current.residual
            best, milestone, idle = math.inf, math.inf, 0
        if not (current.is_finite and current.residual <= _BLOW_UP * first and idle < _PATIENCE):
            break
        if current.residual < best:
            best, controls = current.residual, current.controls
        milestone, idle = (best, 0) if best < milestone / 2 else (milestone, idle + 1)
        yield current
    return controls
