"""Multiple shooting: the slices are swept side by side, each from guessed boundary values.

The gaps between slices are then carried through time by a coarse model of the flow, as in parareal,
and added to the states and costates. Without gaps the result equals that of the exact sweeps.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .agent import Controls
from .flow import Flow
from .game import Game, Path
from .modes import Modes


@dataclass
class Shot:
    path: Path  # Its energy is this rank's alone, and its states lack the last.
    gradients: Controls
    starts: Tensor  # θ_a of each slice, corrected
    costates: Tensor  # p_b of each slice and agent, corrected


@dataclass
class Shooting:
    game: Game
    coarse: Modes
    stacked: Flow | None = None  # The same flow, for several slices as one batch
    rho: float = 0.0  # ρ, per unit of an agent's weight

    def sweep(self, controls: Controls, starts: Tensor, costates: Tensor | None = None) -> Shot:
        """Both agents' gradients. Without `costates`, each slice's guess is the costate at T."""
        game, slices, roles = self.game, self.game.slices, list(self.game.agents)
        velocity, weights = game.velocity(controls), game.weights(roles)

        states, ends, energy = self._forward(starts, velocity)
        ends = slices.by_slice(ends)
        drift = self._accumulate(ends[:-1] - starts[1:])
        for k in slices.mine:
            states[slices.local(k)] += self.coarse.carry(drift[k], self._stages(k))
        end = ends[-1] + self.coarse.carry(drift[-1], slices.length(slices.count - 1))
        path = Path(controls, states, end, energy, game.validation)

        # A slice ends with ρ/2 |x_b − m_b|², m_b = θ_b − p_b/ρ: its costate is p_b + ρ (x_b − θ_b).
        final = game.final_costates(path, roles)[None]
        inner = final if costates is None else costates[:-1]
        costates = torch.cat([inner + self.rho * weights[:, None] * drift[1:, None], final])
        means, begins = self._backward(states, velocity, costates, weights)
        shift = self._accumulate(slices.by_slice(begins)[1:] - costates[:-1], back=True)
        for k in slices.mine:
            left = self._stages(k).flip(0)
            means[:, slices.local(k)] += self.coarse.carry(shift[k][:, None], left)

        gradients = {
            role: game.agents[role].gradient(controls[role], mean)
            for role, mean in zip(roles, means, strict=True)
        }
        return Shot(path, gradients, starts + drift, costates + shift)

    def moved_starts(self, change: Tensor) -> Tensor:
        """How the coarse model expects each slice's start to move with the velocity."""
        slices = self.game.slices
        responses = change.new_empty(len(slices.mine), change.shape[1])
        for response, k in zip(responses, slices.mine, strict=True):
            response.copy_(self.coarse.response(change[slices.local(k)]))
        return self._accumulate(slices.by_slice(responses)[:-1])

    def _accumulate(self, gaps: Tensor, *, back: bool = False) -> Tensor:
        """Each slice's total deviation, from the gaps before it in the direction of the sweep."""
        slices = self.game.slices
        total = gaps.new_zeros(slices.count, *gaps.shape[1:])
        for gap in reversed(range(len(gaps))) if back else range(len(gaps)):
            source, to = (gap + 1, gap) if back else (gap, gap + 1)
            total[to] = self.coarse.carry(total[source], slices.length(source)) + gaps[gap]
        return total

    def _forward(self, starts: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor, float]:
        mine = self.game.slices.mine
        states, energy = torch.empty_like(velocity), 0.0
        ends = starts.new_empty(len(mine), starts.shape[1])
        for flow, _, k, rows in self._batches():
            swept, gained = flow.forward(starts[k], velocity[rows])
            states[rows], ends[k - mine.start] = swept[:-1], swept[-1]
            energy += float(gained)
        return states, ends, energy

    def _backward(
        self, states: Tensor, velocity: Tensor, costates: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        mine = self.game.slices.mine
        means = velocity.new_empty(len(weights), *velocity.shape)
        begins = costates.new_empty(len(mine), *costates.shape[1:])
        for flow, first, k, rows in self._batches():
            ends = costates[k].movedim(-2, 0)
            means[:, rows], begin = flow.backward(
                states[rows], velocity[rows], ends, weights, first
            )
            begins[k - mine.start] = begin.movedim(0, -2)
        return means, begins

    def _batches(self) -> Iterator[tuple[Flow, int, Tensor | int, Tensor | slice]]:
        """This rank's slices with their rows: one by one, or those of one length together."""
        slices = self.game.slices
        for length in sorted({slices.length(k) for k in slices.mine}):
            group = [k for k in slices.mine if slices.length(k) == length]
            if self.stacked is None or len(group) == 1:
                yield from ((self.game.flow, slices.edges[k], k, slices.local(k)) for k in group)
            else:
                firsts = torch.tensor([slices.local(k).start for k in group])
                # Any stage but 0, where the costate at the start would be skipped for all.
                yield self.stacked, 1, torch.tensor(group), firsts + torch.arange(length)[:, None]

    def _stages(self, k: int) -> Tensor:
        return torch.arange(self.game.slices.length(k), device=self.game.start.device)[:, None]
