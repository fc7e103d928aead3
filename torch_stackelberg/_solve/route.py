"""Which algorithm solves a game, and the way on if Newton's method gives up."""

import dataclasses
import math
from dataclasses import dataclass

from .._algorithms.driver import History, Outcome, Status, first_iterate, run
from .._algorithms.methods import Method
from .._algorithms.nested import coarse_grids, run_nested
from .._algorithms.newton.expansion import Expansion
from .._algorithms.newton.iteration import Newton
from .._game.agent import LEADER
from .._game.constraint import Constraint
from .._game.game import Game, Path
from .._game.integrators import ADAPTIVE
from .._game.slices import Slices
from .._objective.objective import Objective
from .._objective.stacked import stack_if_faster
from .._ranks.group import Ranks
from .footprint import has_room_for_hessians
from .grid import Grid
from .options import Options

NEWTON = "newton"
# A Newton iteration costs about as much arithmetic as one first-order iteration per weight, and it
# takes a tenth as many on an easy fit, or a hundredth on a hard one.
_FEW_WEIGHTS = 16
# Beyond that it wins while the first-order sweeps are bound by the overhead of their many calls:
# up to this product of weights and entries in a pass, and until the Riccati sweep's cube tells.
_SMALL_PASSES, _MOST_WEIGHTS = 300_000, 64
_NEAR = 1e-4  # The accuracy of a Nash point that only serves as a start
# The slices of one process are swept as a batch. That pays for the iterations which more slices
# cost, as long as a pass has at most so many entries. With 32 slices in all, a test game stalled.
_BATCHED_ENTRIES, _SLICES_EACH, _SLICES_IN_ALL = 200_000, 8, 16


@dataclass(frozen=True)
class Route:
    algorithm: str
    slices: Slices

    @classmethod
    def choose(
        cls, options: Options, grid: Grid, roles: set[str], train: Objective, ranks: Ranks
    ) -> "Route":
        """The user's algorithm, or else the fastest that can solve this game. Nothing is timed."""
        slices = Slices(
            grid.stages, options.slices or _default_slices(options, train, ranks), ranks
        )
        if options.algorithm is not None:
            return cls(options.algorithm, slices)
        if ranks.size > 1:
            return cls("intermediate", slices)
        size = len(train.weights)
        is_small = size <= _FEW_WEIGHTS or (
            size <= _MOST_WEIGHTS and size * train.arithmetic.entries <= _SMALL_PASSES
        )
        is_plain = (
            options.integrator == "euler" and grid.stages == grid.steps and options.bound is None
        )
        if is_small and is_plain and LEADER in roles and has_room_for_hessians(grid, size):
            return cls(NEWTON, slices)
        if len(roles) == 2 and options.equilibrium == "nash":
            return cls("intermediate", slices)
        return cls("augmented", slices)


def _default_slices(options: Options, train: Objective, ranks: Ranks) -> int:
    is_batched = options.integrator == "euler" and train.arithmetic.entries <= _BATCHED_ENTRIES
    each = min(_SLICES_EACH, _SLICES_IN_ALL // ranks.size) if is_batched else 1
    return ranks.size * max(each, 1)


@dataclass
class Solver:
    """Solves one game. `algorithm` is the one at work, which changes if Newton's method fails."""

    game: Game
    train: Objective
    val: Objective
    grid: Grid
    options: Options
    history: History
    algorithm: str

    def run(self, paths: list[Path]) -> Outcome:
        """Start from the one path in `paths`, and take it out, so that its memory can be freed."""
        if self.algorithm == NEWTON and (outcome := self._by_newton(paths)):
            return outcome
        game, method, history = self.game, self._method(), self.history
        if not history.first_residual and history.records:  # It starts again, with shorter steps.
            history.first_residual = first_iterate(game, method, paths[0]).residual
            method = dataclasses.replace(method, is_careful=True)
        elif not history.first_residual and (counts := coarse_grids(game, paths[0])):
            return run_nested(game, method, paths, history, counts)
        return run(game, method, paths.pop(), history)

    @property
    def _tol(self) -> float:
        return self.options.tolerance(self.train.weights)

    def _method(self) -> Method:
        options, mine, stacked = self.options, self.game.slices.mine, None
        if self.algorithm == "intermediate" and options.integrator == "euler" and len(mine) > 1:
            field = stack_if_faster(self.train, len(mine))
            stacked = None if field is None else self.grid.flow(field, "euler", self._tol)
        may_shorten = options.leaves_horizon_open and options.integrator not in ADAPTIVE
        return Method(self.algorithm, options.equilibrium, self._tol, stacked, None, may_shorten)

    def _newton(self, start: Path) -> Outcome:
        """From afar a Nash point is the easier to find, and the Stackelberg point is near it."""
        game, history, may_shorten = self.game, self.history, self.options.leaves_horizon_open
        given, losses = game.constraint, (Expansion(self.train), Expansion(self.val))
        anticipates = self.options.equilibrium == "stackelberg" and len(game.agents) == 2
        if anticipates and not history.first_residual:
            newton = Newton(game, *losses, False, start)
            outcome = newton.run(history, max(self._tol, _NEAR), may_shorten)
            if history.ending is not None:
                return dataclasses.replace(outcome, status=history.ending)
            if outcome.status is Status.CONVERGED:
                newton.anticipate()
                return newton.run(history, self._tol, may_shorten)
            game.constraint = given
        return Newton(game, *losses, anticipates, start).run(history, self._tol, may_shorten)

    def _by_newton(self, paths: list[Path]) -> Outcome | None:
        """None if Algorithm 1, which needs less smoothness, is to go on from `paths`."""
        game, history, (start,) = self.game, self.history, paths
        given, outcome = game.constraint, self._newton(start)
        if outcome.status not in (Status.STALLED, Status.DIVERGED) or history.ending:
            return outcome

        # The residual that `tol` refers to is the one that Algorithm 1 would have begun with.
        self.algorithm, reached = "augmented", game.constraint.multiplier
        first = first_iterate(dataclasses.replace(game, constraint=given), self._method(), start)
        if first.is_finite:
            history.first_residual = max(history.first_residual, first.residual)
        game.constraint = Constraint(reached)
        if math.isfinite(reached) and game.cost(outcome.path, LEADER) < game.cost(start, LEADER):
            paths[0], given = outcome.path, Constraint(reached, given.target)
        game.constraint = given
        return None
