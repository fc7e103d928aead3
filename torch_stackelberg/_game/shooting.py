"""Multiple shooting: the slices are swept side by side, each from guessed boundary values.

The slice from stage a to stage b starts at a guess of θ_a, and pays ρ/2 |x_b − m_b|² for its end
x_b. Its costate at b is therefore ρ x_b + q_b. The *offset* q_b = −ρ m_b = p_b − ρ θ_b stands for
the intermediate state m_b, since it also exists for ρ = 0.

As in parareal, a coarse model of the flow then carries the error of each guess on through time.
If the guesses are right, the result equals that of the exact sweeps. Each rank holds the boundary
values of its own slices, and passes only one of them on in each direction.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .agent import Controls
from .flow import Flow
from .game import Game, Path
from .modes import Modes


@dataclass
class Shot:
    path: Path  # Its energy is only this rank's share, which saves an exchange.
    gradients: Controls
    offsets: Tensor  # q_b by slice and agent. The slice that ends at T needs none.


@dataclass
class Shooting:
    game: Game
    coarse: Modes
    rho: Tensor  # A column with each agent's ρ
    stacked: Flow | None = None  # The same flow, for several slices as one batch

    def sweep(self, controls: Controls, starts: Tensor, offsets: Tensor | None = None) -> Shot:
        """Both agents' gradients. Without `offsets`, every slice has the offset of the last."""
        game, slices = self.game, self.game.slices
        velocity = game.velocity(controls)
        states, energy = self._forward(starts, velocity)
        path = Path(controls, states, slices.at_end(states[-1]), energy, game.validation)
        last = game.final_costates(path, list(game.agents)).addcmul_(self.rho, path.end, value=-1)
        if offsets is None:
            offsets = last.expand(len(slices.mine), -1, -1)
        elif slices.has_last:
            offsets = torch.cat([offsets, last[None]])
        return self._shot(path, *self._backward(states, velocity, offsets, last))

    def exact(self, path: Path) -> Shot:
        """The same from a sequential sweep back along `path`, which needs no guesses."""
        game, slices = self.game, self.game.slices
        means = game.agent_costates(path, list(game.agents))
        offsets = [means[:, x.stop - 1] - self.rho * path.states[x.stop] for x in slices.mine]
        return self._shot(replace(path, energy=path.energy / slices.ranks.size), means, offsets)

    def starts(self, path: Path) -> Tensor:
        """θ_a of each of this rank's slices."""
        return path.states[[rows.start for rows in self.game.slices.mine]]

    def moved_starts(self, change: Tensor) -> Tensor:
        """How the coarse model expects each slice's start to move with a change of the velocity.

        Without this correction, 16 slices take many more iterations, and can stall.
        """
        slices = self.game.slices
        moved = change.new_empty(len(slices.mine) + 1, change.shape[1])
        for k, rows in enumerate(slices.mine):
            at_end = self.coarse.carry(change[rows], self._counts(rows).flip(0))
            moved[k + 1] = self.game.flow.duration * at_end.sum(0)

        def carry_on(deviation: Tensor) -> Tensor:
            moved[0] = deviation
            for k, rows in enumerate(slices.mine):
                moved[k + 1] += self.coarse.carry(moved[k], _length(rows))
            return moved[-1]

        slices.relay(carry_on, torch.zeros_like(moved[0]))
        return moved[:-1]

    def _forward(self, starts: Tensor, velocity: Tensor) -> tuple[Tensor, float]:
        """This rank's corrected states, and its part of the energy."""
        slices, energy = self.game.slices, 0.0
        states = velocity.new_empty(len(velocity) + 1, velocity.shape[1])
        for group in self._groups():  # Each slice's end overwrites the guess of the next one.
            own, start = group.view(velocity), starts[group.slices]
            if group.is_batch:
                swept = states.new_empty(len(own) + 1, *start.shape)
            else:
                swept = states[group.rows.start : group.rows.stop + 1]
            swept[0] = start
            energy += float(group.flow.forward(swept, own, group.stage))
            if group.is_batch:
                group.view(states[1:]).copy_(swept[1:])

        def correct(start: Tensor) -> Tensor:
            """Takes the true state before this rank's slices, and returns the one after them."""
            states[0], error = start, start.new_empty(start.shape)
            for guess, rows in zip(starts, slices.mine, strict=True):
                torch.sub(states[rows.start], guess, out=error)
                states[1:][rows] += self.coarse.carry(error, self._counts(rows) + 1)
            return states[-1]

        slices.relay(correct, self.game.start)
        return states, energy

    def _backward(
        self, states: Tensor, velocity: Tensor, guesses: Tensor, last: Tensor
    ) -> tuple[Tensor, list[Tensor]]:
        """The corrected mean costates of this rank's stages, and the offsets of its slices."""
        slices, weights = self.game.slices, self.game.state_costs(list(self.game.agents))
        means = velocity.new_empty(len(weights), *velocity.shape)
        offsets: list[Tensor] = []  # At the start of each slice, and then at the end of the last
        for group in self._groups():
            before, after = group.view(states), group.view(states[1:])
            p = guesses[group.slices].addcmul(self.rho, after[-1].unsqueeze(-2)).movedim(-2, 0)
            p = group.flow.backward(
                before, group.view(velocity), p, weights, group.stage, group.view(means)
            )
            q = p.movedim(0, -2).addcmul_(self.rho, before[0].unsqueeze(-2), value=-1)
            offsets[:0] = q.view(-1, *last.shape).unbind()

        def correct(offset: Tensor) -> Tensor:
            """Takes the true offset after this rank's slices, and returns the one before them."""
            offsets.append(offset)
            error = torch.empty_like(offset)
            for k, rows in reversed(list(enumerate(slices.mine))):
                torch.sub(offsets[k + 1], guesses[k], out=error)
                means[:, rows] += self.coarse.carry(error[:, None], self._counts(rows).flip(0))
                offsets[k] += self.coarse.carry(error, _length(rows))
            return offsets[0]

        slices.relay(correct, last, back=True)
        return means, offsets[1:]

    def _shot(self, path: Path, means: Tensor, offsets: list[Tensor]) -> Shot:
        """The gradients take the memory of `means`."""
        gradients = {
            role: agent.own(mean).add_(path.controls[role], alpha=agent.control_cost)
            for (role, agent), mean in zip(self.game.agents.items(), means, strict=True)
        }
        guessed = offsets[:-1] if self.game.slices.has_last else offsets
        none = means.new_empty(0, len(means), len(path.end))
        return Shot(path, gradients, torch.stack(guessed) if guessed else none)

    def _groups(self) -> Iterator["_Group"]:
        """This rank's slices from the last to the first, in batches if `stacked` is given."""
        mine, first_stage = self.game.slices.mine, self.game.slices.rows.start
        for _, alike in itertools.groupby(reversed(range(len(mine))), lambda k: _length(mine[k])):
            own = list(alike)
            if self.stacked is None or len(own) == 1:
                for k in own:
                    yield _Group(self.game.flow, first_stage + mine[k].start, k, mine[k])
            else:
                rows = slice(mine[own[-1]].start, mine[own[0]].stop)
                yield _Group(self.stacked, 1, slice(own[-1], own[0] + 1), rows)

    def _counts(self, rows: slice) -> Tensor:
        """A column that counts the stages of a slice from 0."""
        return torch.arange(_length(rows), device=self.game.start.device)[:, None]


@dataclass
class _Group:
    """One slice, or several neighbours of one length that `flow` sweeps as a batch."""

    flow: Flow
    stage: int  # Its first. A batch says 1, since at stage 0 the flow skips the last product.
    slices: int | slice
    rows: slice

    @property
    def is_batch(self) -> bool:
        return isinstance(self.slices, slice)

    def view(self, tensor: Tensor) -> Tensor:
        """Its rows of `tensor`. Several slices get an axis of their own, before the last."""
        rows = tensor[..., self.rows, :]
        if isinstance(self.slices, int):
            return rows
        return rows.unflatten(-2, (_length(self.slices), -1)).transpose(-3, -2)


def _length(part: slice) -> int:
    return int(part.stop - part.start)
