"""Algorithms O and 1: the follower steps, then the leader, under Anderson acceleration."""

import math
from collections.abc import Iterator

import torch

from .._game.game import Game, Path
from .anderson import Anderson
from .iterate import Iterate, much_changed
from .rules import Rule, backtrack


def alternate(game: Game, rule: Rule, path: Path) -> Iterator[Iterate]:
    anderson = Anderson(game.slices.ranks)
    stiffness: dict[str, float] = {}
    sized_for = None
    while True:
        constraint, before = game.constraint, path.controls
        resize = much_changed(sized_for, constraint)
        after, residuals = before, []
        for role, agent in game.agents.items():
            if after is not before:
                path = game.forward(after)
            g = game.gradient(path, role)
            residuals.append(game.residual(role, after[role], g))
            if resize:
                stiffness[role], sized_for = backtrack(game, rule, path, role, g), constraint
            after = {**after, role: rule(agent, after[role], g, stiffness[role])}
        yield Iterate.at(game, path, math.hypot(*residuals))

        image = torch.stack(list(after.values()))
        change = image - torch.stack(list(before.values()))
        mixed = anderson.mix(image.flatten(), change.flatten()).view_as(image)
        if game.constraint is not constraint:
            anderson.interrupt(forget=much_changed(sized_for, game.constraint))
        agents = game.agents.items()
        path = game.forward({role: a.clip(u) for (role, a), u in zip(agents, mixed, strict=True)})
