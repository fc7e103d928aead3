"""Algorithm 2: both agents step on every slice at once, and the boundaries converge with them."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._game.flow import Flow
from .._game.game import Game, Path
from .._game.modes import Modes, field_spectrum
from .._game.shooting import Shooting, Shot
from .anderson import Anderson
from .iterate import Iterate, much_changed
from .rules import Rule, backtrack, step_all

COARSE_RANK = 20


def intermediate(game: Game, rule: Rule, path: Path, stacked: Flow | None) -> Iterator[Iterate]:
    anderson, slices = Anderson(game.slices.ranks), game.slices
    rho = [agent.state_cost * game.horizon / slices.count for agent in game.agents.values()]
    shooting = Shooting(game, _coarse_model(game, path), rho, stacked)
    controls, sized_for = path.controls, None
    while True:
        constraint = game.constraint
        if much_changed(sized_for, constraint):  # Backtracking needs the true cost and gradient.
            shot = _exact_shot(game, path if sized_for is None else game.forward(controls))
            stiffness = {
                r: backtrack(game, rule, shot.path, r, g) for r, g in shot.gradients.items()
            }
            starts, costates, sized_for = shot.starts, shot.costates, constraint
            steps = [
                1 / (agent.control_cost + stiffness[role]) for role, agent in game.agents.items()
            ]
            energy = shot.path.energy / slices.ranks.size
        else:
            shot = shooting.sweep(controls, starts, costates)
            energy = shot.path.energy
        # The gaps of this rank's slices, in the units of a control and of a gradient.
        mine = slice(slices.mine.start, slices.mine.stop)
        spread = (slices.stages / slices.count) ** 0.5
        state_gaps = (shot.starts - starts)[mine] * (spread / game.horizon)
        costate_gaps = (shot.costates - costates)[:-1][mine] * spread
        yield _measure(game, shot, energy, state_gaps / max(steps), costate_gaps)

        after = step_all(game, rule, controls, shot.gradients, stiffness)
        change = {role: after[role] - controls[role] for role in after}
        image = [
            *after.values(),
            shot.starts + shooting.moved_starts(game.velocity(change)),
            shot.costates,
        ]
        residual = [*change.values(), state_gaps, costate_gaps * starts.new_tensor(steps)[:, None]]
        mixed = anderson.mix(_joined(image), _joined(residual)).split([x.numel() for x in image])
        *parts, starts, costates = (part.view_as(x) for part, x in zip(mixed, image, strict=True))
        controls = {
            role: a.clip(u) for (role, a), u in zip(game.agents.items(), parts, strict=True)
        }
        if game.constraint is not constraint:
            anderson.interrupt(forget=much_changed(sized_for, game.constraint))


def _coarse_model(game: Game, path: Path) -> Modes:
    curvatures, vectors = field_spectrum(game.flow.field, path.end, COARSE_RANK)
    return Modes.of(curvatures, vectors, game.flow.step, game.flow.substeps)


def _exact_shot(game: Game, path: Path) -> Shot:
    slices, roles = game.slices, list(game.agents)
    means = game.agent_costates(path, roles)
    gradients = {
        role: game.agents[role].gradient(path.controls[role], mean)
        for role, mean in zip(roles, means, strict=True)
    }
    starts = path.states[[slices.local(k).start for k in slices.mine]]
    costates = means[:, [slices.local(k).stop - 1 for k in slices.mine]].transpose(0, 1)
    return Shot(path, gradients, slices.by_slice(starts), slices.by_slice(costates))


def _measure(game: Game, shot: Shot, energy: float, *gaps: Tensor) -> Iterate:
    """As `Iterate.at`, with the gaps counted into the residual, in one exchange."""
    controls, agents, duration = shot.path.controls, game.agents, game.flow.duration
    residuals = [agents[role].residual(controls[role], g) for role, g in shot.gradients.items()]
    costs = [
        agent.state_cost * energy + duration * agent.control_cost / 2 * _square(controls[role])
        for role, agent in agents.items()
    ]
    square, *costs = game.slices.ranks.total(sum(map(_square, (*residuals, *gaps))), *costs)
    by_role = dict(zip(agents, costs, strict=True))
    return Iterate(controls, shot.path.val_loss, math.sqrt(duration * square), by_role)


def _square(tensor: Tensor) -> float:
    return float(tensor.flatten().dot(tensor.flatten()))


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])
