"""The Stackelberg point in one loop: both controls and the foreseen reaction step together.

The leader's gradient needs the w that solves β w + D (p1 + r(w)) = 0, where D masks the follower's
unsaturated coordinates. That equation has the Hessian of the follower's own problem, so w takes the
follower's step, and converges with the controls in place of being solved for at each of them.
"""

import dataclasses
import math
from collections.abc import Iterator

import torch

from .._game.agent import FOLLOWER, LEADER
from .._game.costate_response import anticipated_costates, costate_response
from .._game.game import Game, Path
from .anderson import Anderson
from .iterate import Iterate, much_changed
from .rules import Rule, backtrack


def step_together(game: Game, rule: Rule, path: Path) -> Iterator[Iterate]:
    anderson, roles = Anderson(game.slices.ranks), [FOLLOWER, LEADER]
    follower, leader = (game.agents[role] for role in roles)
    unbounded = dataclasses.replace(follower, bound=None)
    w, sized_for = torch.zeros_like(path.controls[FOLLOWER]), None
    while True:
        constraint, (u2, u1) = game.constraint, (path.controls[role] for role in roles)
        resize = much_changed(sized_for, constraint)
        # Sizing the steps needs p1 alone, and a bound needs p2 before w.
        joint = None if resize or follower.bound else anticipated_costates(game, path, w)
        if joint is None:
            p2, p1 = game.agent_costates(path, roles)
        else:
            p2, p1 = joint
        g2 = follower.gradient(u2, p2)
        if resize:
            sized_for = constraint
            stiffness2 = backtrack(game, rule, path, FOLLOWER, g2)
            stiffness1 = backtrack(game, rule, path, LEADER, leader.gradient(u1, p1))
        free = follower.unsaturated(u2, g2)
        w = w * free
        if joint is None and w.any():
            p1 += costate_response(game, path, p2, w)
        g1, gw = leader.gradient(u1, p1), follower.gradient(w, p1) * free
        residuals = game.residual(FOLLOWER, u2, g2), game.residual(LEADER, u1, g1)
        yield Iterate.at(game, path, math.hypot(*residuals, math.sqrt(game.dot(gw, gw))))

        after = [
            rule(follower, u2, g2, stiffness2),
            rule(leader, u1, g1, stiffness1),
            rule(unbounded, w, gw, stiffness2),
        ]
        image = torch.stack(after)
        change = image - torch.stack([u2, u1, w])
        # w follows p1, which a stiff Φ makes far more sensitive than the controls themselves.
        change[2] *= min(
            (follower.control_cost + stiffness2) / (leader.control_cost + stiffness1), 1.0
        )
        u2, u1, w = anderson.mix(image.flatten(), change.flatten()).view_as(image)
        if game.constraint is not constraint:
            anderson.interrupt(forget=much_changed(sized_for, game.constraint))
        path = game.forward({FOLLOWER: follower.clip(u2), LEADER: leader.clip(u1)})
