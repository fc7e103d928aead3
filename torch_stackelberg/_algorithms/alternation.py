"""Algorithms O and 1: the follower steps, then the leader, under Anderson acceleration."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._game.agent import Controls
from .._game.game import Game, Path
from .anderson import Anderson
from .iterate import Iterate, much_changed
from .rules import Rule, backtrack


def step_in_turn(
    game: Game, rule: Rule, path: Path, stiffness: Callable[[Path, str, Tensor], float]
) -> tuple[Controls, Path, float]:
    """One iteration: the new controls, the last path that was swept, and the residual.

    `stiffness` is asked for each agent's, with the path and the gradient at which it steps.
    """
    controls, residuals = path.controls, []
    for role, agent in game.agents.items():
        if controls is not path.controls:
            path = game.forward(controls)
        g = game.gradient(path, role)
        residuals.append(game.residual(role, controls[role], g))
        controls = {**controls, role: rule(agent, controls[role], g, stiffness(path, role, g))}
    return controls, path, math.hypot(*residuals)


def alternate(game: Game, rule: Rule, path: Path) -> Iterator[Iterate]:
    anderson, sized_for = Anderson(game.slices.ranks), None
    known: dict[str, float] = {}

    def stiffness(path: Path, role: str, g: Tensor) -> float:
        if role not in known:
            known[role] = backtrack(game, rule, path, role, g)
        return known[role]

    while True:
        constraint, before = game.constraint, path.controls
        if much_changed(sized_for, constraint):
            sized_for = constraint
            known.clear()
        after, path, residual = step_in_turn(game, rule, path, stiffness)
        yield Iterate.at(game, path, residual)

        image = torch.stack(list(after.values()))
        change = image - torch.stack(list(before.values()))
        mixed = anderson.mix(image.flatten(), change.flatten()).view_as(image)
        if game.constraint is not constraint:
            anderson.interrupt(forget=much_changed(sized_for, game.constraint))
        agents = game.agents.items()
        path = game.forward({role: a.clip(u) for (role, a), u in zip(agents, mixed, strict=True)})
