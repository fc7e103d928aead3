"""Algorithm 2: both agents step on every slice at once, and the boundaries converge with them."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._game.flow import Flow, square
from .._game.game import Game, Path
from .._game.modes import Modes
from .._game.shooting import Shooting, Shot
from .anderson import Anderson
from .iterate import Iterate, much_changed
from .rules import Rule, backtrack, step_all

COARSE_RANK = 20


def intermediate(game: Game, rule: Rule, path: Path, stacked: Flow | None) -> Iterator[Iterate]:
    anderson, slices = Anderson(game.slices.ranks), game.slices
    rho = game.state_costs(list(game.agents))[:, None] * (game.horizon / slices.count)
    coarse = Modes(rho.new_ones(()))  # A single slice has no guess to correct.
    coarse = Modes.of(game.flow, path.end, COARSE_RANK) if slices.count > 1 else coarse
    shooting = Shooting(game, coarse, rho, stacked)
    controls, sized_for = path.controls, None
    while True:
        constraint = game.constraint
        if much_changed(sized_for, constraint):  # Backtracking needs the true cost and gradient.
            path = path if sized_for is None else game.forward(controls)
            shot, sized_for = shooting.exact(path), constraint
            stiffness = {r: backtrack(game, rule, path, r, g) for r, g in shot.gradients.items()}
            steps = [1 / (a.control_cost + stiffness[role]) for role, a in game.agents.items()]
            starts, offsets = shooting.starts(path), shot.offsets
            del path  # The trajectory would stay in memory throughout.
        else:
            shot = shooting.sweep(controls, starts, offsets)
        # The errors of the guesses, in the units of a control and of a gradient
        corrected, spread = shooting.starts(shot.path), (slices.stages / slices.count) ** 0.5
        state_gaps = (corrected - starts) * (spread / game.horizon)
        costate_gaps = (shot.offsets - offsets) * spread
        yield _measure(game, shot, state_gaps / max(steps), costate_gaps)

        after = step_all(game, rule, controls, shot.gradients, stiffness)
        change = {role: after[role] - controls[role] for role in after}
        starts = corrected + shooting.moved_starts(game.velocity(change))
        image = [*after.values(), starts, shot.offsets]
        residual = [*change.values(), state_gaps, costate_gaps * starts.new_tensor(steps)[:, None]]
        mixed = anderson.mix(_joined(image), _joined(residual)).split([x.numel() for x in image])
        *parts, starts, offsets = (part.view_as(x) for part, x in zip(mixed, image, strict=True))
        controls = {
            role: a.clip(u) for (role, a), u in zip(game.agents.items(), parts, strict=True)
        }
        if game.constraint is not constraint:
            anderson.interrupt(forget=much_changed(sized_for, game.constraint))


def _measure(game: Game, shot: Shot, *gaps: Tensor) -> Iterate:
    """As `Iterate.at`, with the gaps counted into the residual, in one exchange."""
    controls, agents, duration = shot.path.controls, game.agents, game.flow.duration
    residuals = [agents[role].residual(controls[role], g) for role, g in shot.gradients.items()]
    parts = [sum(map(square, (*residuals, *gaps))), *map(square, controls.values())]
    energy, total, *efforts = game.slices.ranks.total(shot.path.energy, *map(float, parts))
    costs = {
        role: agents[role].state_cost * energy + duration * agents[role].control_cost / 2 * effort
        for role, effort in zip(controls, efforts, strict=True)
    }
    return Iterate(controls, shot.path.val_loss, math.sqrt(duration * total), costs)


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])
