"""The inverse Hessian of an agent's cost under the coarse model of the flow."""

import torch
from torch import Tensor

from .._game.agent import LEADER
from .._game.game import Game, Path
from .._game.modes import Modes, field_spectrum, spectrum

RANK = 16


class Preconditioner:
    """Solves one scalar linear-quadratic control problem per direction, by a Riccati recursion.

    For a gradient g it returns the v that minimises Σ Δ (ε/2 v² + a/2 x² − g v) + w/2 x(T)²
    where x ← decay · x + gain · v over a stage of duration Δ. The directions are the stiffest ones
    of the leader's terminal cost, with curvature w, or for the follower those of the training loss;
    all other directions count as flat.
    """

    def __init__(self, game: Game, role: str, path: Path) -> None:
        agent, flow, self._slices = game.agents[role], game.flow, game.slices
        if role == LEADER:
            terminal, vectors = _terminal_spectrum(game, path)
            products = flow.field.curvature(path.end, vectors)
            curvatures = (products * vectors).sum(1).nan_to_num(0.0, 0.0, 0.0)
        else:
            curvatures, vectors = field_spectrum(flow.field, path.end, RANK, agent.mask)
            terminal = torch.zeros_like(curvatures)
        modes = Modes.of(curvatures, vectors, flow.step, flow.substeps)
        self._vectors, self._duration = vectors, flow.duration

        # The last entry stands for all the flat directions.
        self._decay = decay = torch.cat([modes.decay, terminal.new_ones(1)])
        self._gain = gain = torch.cat([modes.gain, terminal.new_full((1,), flow.duration)])
        value = torch.cat([terminal.abs(), terminal.new_zeros(1)])
        price, running = flow.duration * agent.control_cost, flow.duration * agent.state_cost
        values = value.new_empty(self._slices.stages, len(value))
        for row in reversed(range(len(values))):
            values[row] = value
            value = running + decay**2 * price * (value / (price + gain**2 * value))
        values = values[self._slices.rows.start : self._slices.rows.stop]
        self._inverse = 1 / (price + gain**2 * values)
        self._feedback = gain * decay * values * self._inverse
        self._closed_loop = decay * price * self._inverse

    def __call__(self, g: Tensor) -> Tensor:
        modal = g @ self._vectors.T
        flat = torch.addmm(g, modal, self._vectors, alpha=-1)
        return self._solve(flat, slice(-1, None)).addmm_(
            self._solve(modal, slice(-1)), self._vectors
        )

    def _solve(self, g: Tensor, which: slice) -> Tensor:
        """Overwrites `g` with v."""
        decay, gain = self._decay[which], self._gain[which]
        tables = (self._inverse, self._feedback, self._closed_loop)
        rows = list(zip(g.mul_(self._duration), *(t[:, which] for t in tables), strict=True))

        def back(slope: Tensor) -> Tensor:
            for v, _, feedback, closed_loop in reversed(rows):
                earlier = (feedback * v).addcmul_(closed_loop, slope)
                v.addcmul_(gain, slope, value=-1)
                slope = earlier
            return slope

        def forward(x: Tensor) -> Tensor:
            for v, inverse, feedback, _ in rows:
                v.mul_(inverse).addcmul_(feedback, x, value=-1)
                x = (decay * x).addcmul_(gain, v)
            return x

        self._slices.relay(back, g.new_zeros(g.shape[1]), back=True)
        self._slices.relay(forward, g.new_zeros(g.shape[1]))
        return g


def _terminal_spectrum(game: Game, path: Path) -> tuple[Tensor, Tensor]:
    multiplier, slope = game.constraint.estimate(path.val_loss), path.val_gradient
    penalty = game.constraint.penalty if multiplier > 0 else 0.0

    def product(v: Tensor) -> Tensor:
        assert game.validation is not None
        curvature = game.validation.curvature(path.end, v[None])[0]
        return multiplier * curvature + penalty * slope.dot(v) * slope

    return spectrum(product, path.end, RANK, game.agents[LEADER].mask)
