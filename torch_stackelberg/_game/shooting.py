"""Multiple shooting: the slices are swept side by side, each from guessed boundary values.

The gaps between slices are then carried through time by a coarse model of the flow, as in parareal,
and added to the states and costates. Without gaps the result equals that of the exact sweeps.
"""

from collections.abc import Iterator, Sequence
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
    rho: Sequence[float]  # Each agent's ρ
    stacked: Flow | None = None  # The same flow, for several slices as one batch

    def sweep(self, controls: Controls, starts: Tensor, costates: Tensor | None = None) -> Shot:
        """Both agents' gradients. Without `costates`, each slice's guess is the costate at T."""
        game, slices = self.game, self.game.slices
        velocity = game.velocity(controls)
        states, ends, energy = self._forward(starts, velocity)
        # Row k becomes the deviation at the start of slice k + 1, and the last row becomes θ(T).
        ends[:-1] -= starts[1:]
        drift = self._accumulate(ends)[:-1]
        for k in slices.mine:
            if k:
                states[slices.local(k)] += self.coarse.carry(drift[k - 1], self._stages(k))
        path = Path(controls, states, ends[-1], energy, game.validation)

        # A slice ends with ρ/2 |x_b − m_b|², m_b = θ_b − p_b/ρ: its costate is p_b + ρ (x_b − θ_b).
        guesses, costates = costates, game.final_costates(path, list(game.agents))
        costates = costates.repeat(slices.count, 1, 1)
        if guesses is not None:
            costates[:-1] = guesses[:-1]
        for agent, rho in enumerate(self.rho):
            costates[:-1, agent].add_(drift, alpha=rho)
        means = self._backward(states, velocity, costates)

        gradients = {
            role: agent.own(mean).add_(controls[role], alpha=agent.control_cost)
            for (role, agent), mean in zip(game.agents.items(), means, strict=True)
        }
        starts = starts.clone(memory_format=torch.contiguous_format)
        starts[1:] += drift
        return Shot(path, gradients, starts, costates)

    def moved_starts(self, change: Tensor) -> Tensor:
        """How the coarse model expects each slice's start to move with the velocity."""
        slices = self.game.slices
        responses = change.new_empty(len(slices.mine), change.shape[1])
        for response, k in zip(responses, slices.mine, strict=True):
            response.copy_(self.coarse.response(change[slices.local(k)]))
        moved = self._accumulate(slices.by_slice(responses)).roll(1, 0)
        moved[0] = 0
        return moved

    def _accumulate(self, gaps: Tensor) -> Tensor:
        """Add to each slice's gap, in place, what the coarse model leaves of the earlier ones."""
        for k in range(1, len(gaps)):
            gaps[k] += self.coarse.carry(gaps[k - 1], self.game.slices.length(k))
        return gaps

    def _forward(self, starts: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor, float]:
        """This rank's states, the ends of all slices, and this rank's energy."""
        slices, mine = self.game.slices, self.game.slices.mine
        states, energy = velocity.new_empty(velocity.shape), 0.0
        ends = starts.new_empty(len(mine), starts.shape[1])
        for flow, first, k, rows in self._batches():
            swept, gained = flow.forward(starts[k], velocity[rows], first)
            states[rows], ends[k - mine.start] = swept[:-1], swept[-1]
            energy += float(gained)
            del swept
        return states, slices.by_slice(ends), energy

    def _backward(self, states: Tensor, velocity: Tensor, costates: Tensor) -> Tensor:
        """The mean costate of each of this rank's stages. It corrects `costates` in place."""
        slices, weights = self.game.slices, self.game.state_costs(list(self.game.agents))
        means = velocity.new_empty(len(weights), *velocity.shape)
        begins = costates.new_empty(len(slices.mine), *costates.shape[1:])
        for flow, first, k, rows in self._batches():
            ends, found = costates[k].movedim(-2, 0), means[:, rows]
            begin = flow.backward(states[rows], velocity[rows], ends, weights, first, found)
            begins[k - slices.mine.start] = begin.movedim(0, -2)
            if isinstance(rows, Tensor):  # Then `found` is a copy.
                means[:, rows] = found
        shift = slices.by_slice(begins)[1:].sub_(costates[:-1])
        for k in reversed(range(len(shift))):
            if k + 1 < len(shift):
                shift[k] += self.coarse.carry(shift[k + 1], slices.length(k + 1))
            if k in slices.mine:
                left = self._stages(k).flip(0)
                means[:, slices.local(k)] += self.coarse.carry(shift[k][:, None], left)
        costates[:-1] += shift
        return means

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
