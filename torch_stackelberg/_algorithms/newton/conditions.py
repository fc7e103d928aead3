"""The equations that hold at an equilibrium, and their linearisation.

With A_j = I − h H_j, and each control at the minimum of its Hamiltonian, u = −P p / ε:

    θ_{j+1} = θ_j + h (−∇J0(θ_j) + u1_j + u2_j)          p_j = A_j p_{j+1} + h a θ_j

A leader who anticipates the follower has a second state, and two more terms in its costate:

    ξ_{j+1} = A_j ξ_j − h P2 p1_{j+1} / β                 + h α ξ_j − h ∇³J0(θ_j)[p2_{j+1}, ξ_j]
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._game.agent import FOLLOWER, LEADER, Controls
from ..._game.game import Game
from .expansion import Expansion
from .riccati import LinearSystem

_LEAST_DAMPED = 0.01  # Against the most damped direction; a straight one may bend further on.


@dataclass(frozen=True)
class Guess:
    """Values for all unknowns, which need not obey the flow yet."""

    states: Tensor  # Row j holds θ_j, and then ξ_j if there is one.
    costates: Tensor  # Row j holds p1_{j+1}, and then p2_{j+1} if there is a follower.
    gradients: Tensor  # ∇J0(θ_j), j < n


@dataclass(frozen=True)
class Linearised:
    guess: Guess
    hessians: Tensor
    bending: Tensor  # ∇³J0(θ_j)[p1_{j+1}]: what the flow's curve adds to the leader's curvature
    system: LinearSystem  # For the changes of the states and costates

    @property
    def is_finite(self) -> bool:
        return bool(self.system.coupling.isfinite().all() and self.system.forward.isfinite().all())


class Conditions:
    def __init__(self, game: Game, field: Expansion, stackelberg: bool) -> None:
        self.game, self.field, self.h, self.size = game, field, game.flow.step, len(game.start)
        self.roles = [role for role in (LEADER, FOLLOWER) if role in game.agents]
        self.anticipates = stackelberg and FOLLOWER in game.agents
        agents, ones = [game.agents[role] for role in self.roles], torch.ones_like(game.start)
        self.control_cost = agents[0].control_cost
        self._own = torch.cat([agent.own(ones) for agent in agents]).cpu().double()
        self._control_costs = torch.cat(
            [agent.control_cost * ones.cpu().double() for agent in agents]
        )
        self._identity = eye = torch.diag(ones.cpu().double())
        gains = [self.h * row.diag() for row in (self._own / self._control_costs).split(self.size)]
        weights = [[self.h * agent.state_cost * eye] for agent in agents]
        if self.anticipates:
            self._gain = _blocks([gains, [gains[1], 0 * eye]])
            self._running = _blocks([weights[0] + weights[1], [*weights[1], 0 * eye]])
        else:
            self._gain, self._running = _blocks([gains]), _blocks(weights)

    def guess(self, states: Tensor, costates: Tensor) -> Guess:
        return Guess(states, costates, self.field.gradients(states[:-1, : self.size]))

    def guess_from(self, trajectory: Tensor, controls: Controls) -> Guess:
        joined = torch.cat([controls[role] for role in self.roles], 1).cpu().double()
        return self.guess_without_reaction(trajectory.cpu().double(), -self._control_costs * joined)

    def guess_without_reaction(self, states: Tensor, costates: Tensor) -> Guess:
        """With ξ = 0, as at a Nash point."""
        if self.anticipates:
            states = torch.cat([states, torch.zeros_like(states)], 1)
        return self.guess(states, costates)

    def controls(self, guess: Guess) -> Controls:
        joined = (-self._own * guess.costates / self._control_costs).to(self.game.start)
        parts = dict(zip(self.roles, joined.split(self.size, 1), strict=True))
        return {role: parts[role].contiguous() for role in self.game.agents}

    def linearise(self, guess: Guess) -> Linearised:
        h, d, y, p = self.h, self.size, guess.states[:-1], guess.costates
        directions = torch.cat([p, y[:, d:]], 1).unflatten(1, (-1, d))
        hessians, *bends = self.field.hessians(y[:, :d], directions).unbind(1)
        a, zero = self._identity - h * hessians, torch.zeros_like(hessians)
        following = torch.cat([y[:, :d] - h * guess.gradients, y[:, d:]], 1)
        if self.anticipates:
            following[:, d:] = _apply(a, y[:, d:])
            forward = _blocks([[a, zero], [-h * bends[2], a]])
            own = bends[0] + self._fourth_derivative(y[:, :d], p[:, d:], y[:, d:], bends[1])
            backward, bending = forward.mT, _blocks([[own, bends[1]], [bends[1], zero]])
        else:
            forward, bending = a, _blocks([[bend] for bend in bends])
            backward = a if len(bends) == 1 else _blocks([[a, zero], [zero, a]])
        state_gaps = following - p @ self._gain.T - guess.states[1:]
        costate_gaps = _apply(backward, p) + y @ self._running.T - p.roll(1, 0)
        costate_gaps[0] = 0  # Nothing depends on p_0.
        coupling = self._running - h * bending
        system = LinearSystem(forward, backward, self._gain, coupling, state_gaps, costate_gaps)
        return Linearised(guess, hessians, bends[0], system)

    def _fourth_derivative(self, theta: Tensor, p: Tensor, xi: Tensor, third: Tensor) -> Tensor:
        """∇⁴J0(θ)[p, ξ], by a difference from `third` = ∇³J0(θ)[p]."""
        if not xi.any():
            return torch.zeros_like(third)
        step = 0.2 * self.field.precision ** (1 / 3) * (float(theta.norm() / xi.norm()) or 1.0)
        return (self.field.hessians(theta + step * xi, p[:, None])[:, 1] - third) / step

    def damping(self, at: Linearised) -> Tensor:
        """What Q gains when each agent also pays a/2 ∫|θ − θ_present|², in a norm of the flow's.

        As in Marquardt's scaling, the norm is largest where the flow bends most. One sensitive
        weight then does not hold back all the others.
        """
        values, vectors = torch.linalg.eigh(at.bending if at.bending.any() else at.hessians)
        norms = (vectors * values.abs()[:, None]) @ vectors.mT
        norms = norms + norms.mean(0)
        norms = norms / (float(norms.max()) or 1.0) + _LEAST_DAMPED * self._identity
        zero = torch.zeros_like(norms)
        return self._running @ (
            _blocks([[norms, zero], [zero, norms]]) if self.anticipates else norms
        )

    def residual(self, at: Linearised, final_gap: Tensor) -> float:
        """The norm of both agents' gradients, with the gaps between states counted as controls.

        `final_gap` is what the leader's costate lacks at T.
        """
        system, errors = at.system, torch.zeros_like(at.guess.costates)
        errors[-1, self.size :] = -at.guess.costates[-1, self.size :]
        errors[-1, : self.size] = final_gap
        for j in range(len(errors) - 1, 0, -1):
            torch.addmv(system.costate_gaps[j], system.backward[j], errors[j], out=errors[j - 1])
        gaps = system.state_gaps * self._control_costs[: system.state_gaps.shape[1]] / self.h
        return math.sqrt(self.h * float((self._own * errors).square().sum() + gaps.square().sum()))

    def model_error(self, at: Linearised, trial: Guess, damping: float) -> float:
        """What the flow's nonlinearity adds to the leader's cost, over the step's own size."""
        h, d = self.h, self.size
        change = (trial.states - at.guess.states)[:, :d]
        moved = change[:-1]
        linear = _apply(at.hessians, moved)
        missed = trial.gradients - at.guess.gradients - linear
        foreseen = (moved * _apply(at.bending, moved)).sum() / 2
        error = (foreseen - (trial.costates[:, :d] * missed).sum()).abs()
        error += self.control_cost / 2 * missed.square().sum()
        velocity = change.diff(dim=0) / h + linear
        size = self.control_cost * velocity.square().sum() + (1 + damping) * moved.square().sum()
        # Against the whole cost, rounding alone makes an error of about the precision.
        whole = (
            trial.states[:, :d].square().sum() + trial.costates.square().sum() / self.control_cost
        )
        return float(error / (size / 2 + self.field.precision ** (2 / 3) * whole + 1e-300))


def _blocks(rows: list[list[Tensor]]) -> Tensor:
    return torch.cat([torch.cat(row, -1) for row in rows], -2)


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
