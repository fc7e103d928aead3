"""A start for a lone agent on a fine time grid, extrapolated from its solutions on coarser ones.

A nonlinear flow needs hundreds of steps along nearly flat directions of the cost. Those are the
same on every grid, so the steps are taken where they are cheap.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._game.constraint import Constraint
from .._game.game import Game, Path
from .._game.modes import largest_curvature
from .._game.slices import Slices
from .descent import MEMORY, Pairs, no_pairs
from .driver import History, Outcome, Status, first_iterate, run
from .methods import Method

_LONGEST_STEP = 1.0  # Of a coarse grid, times the largest curvature: half of what is stable
_FEWEST_STAGES = 16  # Fewer say too little about the shape of a control.
_LEAST_FACTOR = 4
_MANY_ITERATIONS = 12  # A grid half as fine pays only if the one before it needed so many.
_ACCURACY = 1e-4  # Of a coarse solution. Extrapolation leaves about that much in any case.
_MOST_PAIRS = 40  # Of L-BFGS. Up to here, a coarse grid gets the memory that the fine one needs.
_ORDER = 3  # The degree of the interpolation in time, and the most grids to extrapolate from


def coarse_grids(game: Game, path: Path) -> list[int]:
    """The numbers of stages, fewest first. There are none unless the steps are needlessly short."""
    stages, flow, counts = game.slices.stages, game.flow, []
    count = stages // _LEAST_FACTOR
    if len(game.agents) != 1 or game.slices.ranks.size > 1 or count < _FEWEST_STAGES:
        return []
    curvature = max(largest_curvature(flow.field, at, 6) for at in (game.start, path.end))
    while count >= _FEWEST_STAGES and flow.step * stages / count * curvature <= _LONGEST_STEP:
        counts.append(count)
        count //= 2
    return counts[::-1]


def run_nested(
    game: Game, method: Method, paths: list[Path], history: History, counts: list[int]
) -> Outcome:
    """As `run` from the one path in `paths`, by way of grids with `counts` stages."""
    (role,), target = game.agents, game.constraint.target
    first = first_iterate(game, method, paths[0])
    if not (first.is_finite and first.residual > 0):
        return run(game, method, paths.pop(), history)
    status = history.record(first.residual, first.val_loss, game.constraint.multiplier, first.costs)
    del first
    stages, pairs, iterations = game.slices.stages, no_pairs(game), 0
    solutions: list[Tensor] = []
    for count in [*counts, stages // 2]:
        if status is not None or (count > counts[-1] and iterations < _MANY_ITERATIONS):
            break
        coarse = _coarsened(game, count)
        pairs = _refined(pairs, coarse, min(stages // count * MEMORY, _MOST_PAIRS))
        rough = Method(method.algorithm, tol=max(method.tol, _ACCURACY), pairs=pairs)
        start = _extrapolated(coarse, solutions, coarse.forward(coarse.idle()))
        outcome, status = _solve_coarsely(coarse, rough, start, history, stages // count)
        iterations = len(outcome.history)
        if outcome.status in (Status.DIVERGED, Status.TARGET_UNREACHABLE):
            solutions, pairs = [], no_pairs(game)  # It may be the grid's fault.
        else:
            solutions.append(outcome.path.controls[role])
            multiplier = outcome.history[-1]["multiplier"]
            game.constraint = Constraint(multiplier, target, coarse.constraint.penalty)
        del start, outcome, rough
    paths[0] = _extrapolated(game, solutions, paths[0])
    if status is not None:
        return history.outcome(status, paths.pop())
    method = dataclasses.replace(method, pairs=_refined(pairs, game, MEMORY))
    del solutions, pairs
    return run(game, method, paths.pop(), history)


def _coarsened(game: Game, count: int) -> Game:
    flow = dataclasses.replace(game.flow, step=game.flow.step * game.slices.stages / count)
    slices = Slices(count, game.slices.count, game.slices.ranks)
    return dataclasses.replace(game, flow=flow, slices=slices)


def _solve_coarsely(
    game: Game, method: Method, start: Path, history: History, factor: int
) -> tuple[Outcome, Status | None]:
    """The outcome, and the status if the whole run is to end.

    `history` gets one record for every `factor` iterations, which cost about one on the fine grid.
    """
    status = None

    def observe(record: dict[str, float]) -> bool:
        nonlocal status
        if record["iteration"] % factor == 0:
            costs = {role: record[f"{role}_cost"] for role in game.agents}
            residual = record["residual"] * own.first_residual
            status = history.record(residual, record["val_loss"], record["multiplier"], costs)
        return status is not None

    own = History(factor * history.max_iterations, observe, history.first_residual)
    outcome = run(game, method, start, own)
    return outcome, status


def _extrapolated(game: Game, solutions: list[Tensor], fallback: Path) -> Path:
    """The cheapest of Richardson's extrapolation, the last solution as it is, and `fallback`.

    The extrapolation fails where the grids have led to different minima.
    """
    ((role, agent),), stages, best = game.agents.items(), game.slices.stages, fallback
    for used in sorted({min(len(solutions), n) for n in (1, _ORDER)} - {0}):
        steps = [1 / len(u) for u in solutions[-used:]]
        control = game.start.new_zeros(stages, len(game.start))
        for u, share in zip(solutions[-used:], _lagrange(steps, 1 / stages), strict=True):
            control.add_(_interpolated(u, stages), alpha=share)
        path = game.forward({role: agent.clip(control)})
        best = path if game.cost(path, role) < game.cost(best, role) else best
    return best


def _refined(pairs: Pairs, game: Game, room: int) -> Pairs:
    """The curvature that a coarser grid has shown, on the grid of `game`."""
    refined, stages = no_pairs(game, room), game.slices.stages
    for s, y in list(pairs)[-room:]:
        refined.append((_interpolated(s, stages), _interpolated(y, stages)))
    return refined


def _interpolated(control: Tensor, stages: int) -> Tensor:
    """On a finer grid, by piecewise polynomials through the middles of the stages."""
    times = (torch.arange(stages).to(control) + 0.5) * (len(control) / stages) - 0.5
    first = (times.floor().long() - _ORDER // 2).clamp(0, len(control) - _ORDER - 1)
    result = control.new_zeros(stages, control.shape[1])
    for k, share in enumerate(_lagrange(range(_ORDER + 1), times - first)):
        result.addcmul_(control[first + k], share[:, None])
    return result


def _lagrange(nodes: Sequence[float], at: Any) -> list[Any]:
    """The weight of each node's value in the polynomial through all of them."""
    return [math.prod((at - b) / (a - b) for b in nodes if b != a) for a in nodes]
