"""How the follower's costate changes when the velocity does."""

from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from .agent import FOLLOWER, LEADER
from .flow import EulerFlow
from .game import Game, Path


@runtime_checkable
class _ThriceDifferentiable(Protocol):
    def curvature_and_changes(
        self, theta: Tensor, p: Tensor, xi: Tensor, r: Tensor, /
    ) -> Tensor: ...


def costate_response(game: Game, path: Path, p: Tensor, w: Tensor) -> Tensor:
    """r(w), the derivative along `w` of the follower's costate `p`, with one row per stage.

    For Euler steps with one control each it is exact:

        ξ_0 = 0    ξ_{j+1} = (I − h H_j) ξ_j + h w_j
        r_n = 0    r_j = (I − h H_j) r_{j+1} + h α ξ_j − h ∇³J0(θ_j)[p_{j+1}, ξ_j]

    Otherwise it is a central difference of two sweeps.
    """
    if (field := _exact_field(game)) is None:
        return _by_difference(game, path, w)
    h, alpha, theta = game.flow.step, game.agents[FOLLOWER].state_cost, path.states
    xi, r = _state_response(game, path, w), torch.zeros_like(w)
    for j in range(len(w) - 1, 0, -1):  # Row j holds r_{j+1}, as it holds p_{j+1}.
        change = field.curvature_and_changes(theta[j], p[j], xi[j, None], r[j])[1]
        r[j - 1] = r[j] + h * (alpha * xi[j] - change)
    return r


def anticipated_costates(game: Game, path: Path, w: Tensor) -> Tensor | None:
    """p2 and p1 + r(w) from one sweep back, if r is exact on this grid."""
    if (field := _exact_field(game)) is None:
        return None
    roles, h, theta = [FOLLOWER, LEADER], game.flow.step, path.states
    weights, xi = game.state_costs(roles), _state_response(game, path, w)
    p = w.new_empty(2, *w.shape)
    p[:, -1] = game.final_costates(path, roles)
    for j in range(len(w) - 1, 0, -1):
        products = field.curvature_and_changes(theta[j], p[0, j], xi[j, None], p[1, j])
        rates = weights.outer(theta[j]) - products
        rates[1] += weights[0] * xi[j]
        p[:, j - 1] = p[:, j] + h * rates
    return p


def _exact_field(game: Game) -> _ThriceDifferentiable | None:
    flow = game.flow
    is_plain = isinstance(flow, EulerFlow) and flow.substeps == 1
    return flow.field if is_plain and isinstance(flow.field, _ThriceDifferentiable) else None


def _state_response(game: Game, path: Path, w: Tensor) -> Tensor:
    """ξ."""
    flow, xi = game.flow, torch.zeros_like(w)
    for j in range(len(w) - 1):
        xi[j + 1] = xi[j] + flow.step * (
            w[j] - flow.field.curvature(path.states[j], xi[j][None])[0]
        )
    return xi


def _by_difference(game: Game, path: Path, w: Tensor) -> Tensor:
    size = float(path.states.abs().max()) or 1.0
    step = torch.finfo(w.dtype).eps ** (1 / 3) * size / (game.horizon * float(w.abs().max()))
    ends, weights = game.final_costates(path, [FOLLOWER]), game.state_costs([FOLLOWER])
    moved = ({**path.controls, LEADER: path.controls[LEADER] + s * w} for s in (step, -step))
    above, below = (game.costates(game.forward(controls), ends, weights)[0] for controls in moved)
    return (above - below) / (2 * step)
