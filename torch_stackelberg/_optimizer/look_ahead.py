"""A look-ahead: one iteration of a short game that starts at the present weights.

Each agent pays ½|v|² for its control v, and a cost at the window's end that stands for the rest of
the run. Where J0 is flat, the best control is the one that the agent had asked for. Elsewhere the
costate discounts the directions that training is about to undo.
"""

import math

import torch
from torch import Tensor

from .._algorithms.alternation import step_in_turn
from .._algorithms.rules import RULES, step_all
from .._game.agent import FOLLOWER, LEADER, Agent, Controls
from .._game.constraint import Constraint
from .._game.game import Game
from .._game.modes import Modes
from .._game.shooting import Shooting
from .._game.slices import Slices
from .._memory import free_bytes
from .._model.parameters import Parameters
from .._objective.training import TrainingLoss
from .._ranks.group import Ranks
from .base import largest_rate, parameter_indices, trainable
from .controls import ControlState, Plans, Rows
from .progress import Progress, warn_of_drop
from .settings import CHEAP_WEIGHTS, Settings
from .window import BatchField, BatchFlow, FinalCostate, Window

# The follower's control changes slowly, so an iteration replaces a quarter of it, which averages
# the batches' noise. The leader's rests on a new gradient, and is replaced whole.
_STIFFNESS = {FOLLOWER: 3.0, LEADER: 0.0}
_MOST_GROWTH = 1.25  # A stable flow shrinks a costate; more growth than this means too long a step.
_COPIES_PER_SLICE, _COPIES = 7, 2  # Of the trainable weights, at the peak


def check_look_ahead_memory(weights: Parameters, slices: int) -> None:
    copies = _COPIES_PER_SLICE * max(slices, 2) + _COPIES  # A single slice has two steps.
    needed, free = copies * len(weights) * weights.dtype.itemsize, free_bytes(weights.device)
    if weights.ranks.any(needed > free):
        raise MemoryError(
            f"A look-ahead with slices={slices} needs about {needed / 2**30:,.1f} GiB, or {copies} "
            f"copies of the trainable weights, but {free / 2**30:,.1f} GiB of memory is free. Use "
            "fewer slices, or leave out plan_every and algorithm='intermediate'."
        )


class LookAhead:
    """The game over the next steps. `push` is the control that the leader asks for, if any."""

    def __init__(
        self,
        train: TrainingLoss,
        controls: ControlState,
        settings: Settings,
        progress: Progress,
        push: Rows,
    ) -> None:
        base, self.algorithm, self.ranks = controls.base, settings.algorithm, train.ranks
        self.weights = weights = Parameters(trainable(base))
        self.window, self._controls = Window(base, weights), controls
        self._final_sizes: dict[str, Tensor] = {}  # Each |p(T)|, as `first_controls` finds it
        # A control that is held must not carry a weight further than the decay itself would.
        time = largest_rate(base) * settings.plan_interval(progress.step) or 1.0
        decays = dict(zip(parameter_indices(base), progress.follower.decays, strict=False))
        held_decays = [-math.expm1(-decays.get(p, 0.0) * time) / time for p in weights.parameters]
        self._final_costate = FinalCostate(self.window, held_decays, push)
        # On a large model, two agents at once would take twice the memory.
        follows = any(held_decays) and (not push or len(weights) <= CHEAP_WEIGHTS)
        roles = [FOLLOWER] * follows + [LEADER] * bool(push)

        count, is_parallel = settings.slices, self.algorithm == "intermediate"
        fields = [BatchField(self.window, train, progress.train_draws + k) for k in range(count)]
        # Slices that run side by side add up their changes, so they share one step between them.
        step = progress.follower.step_share / (max(count - 1, 1) if is_parallel else 1)
        self.game = Game(
            BatchFlow(fields[0], step, 2 if count == 1 else 1, fields),
            torch.zeros((), dtype=weights.dtype, device=weights.device).expand(len(weights)),
            {role: Agent(0.0, 1.0, controls.coordinates.mask(role, weights)) for role in roles},
            None,
            Constraint(0.0),
            Slices(count, count, self.ranks if is_parallel else Ranks()),
            self._final_costate,
        )

    def plan(self, progress: Progress) -> Plans:
        """The agents' new controls. It is empty if the flow ahead is unstable."""
        if not self.game.agents:
            return {}
        progress.train_draws += self.game.slices.count
        before = self.first_controls()
        after = self.iterate(before)
        growth = sum(self._growth(role, before[role], after[role]) for role in after) / len(after)
        del before
        if not growth <= _MOST_GROWTH:
            if not math.isfinite(growth):
                warn_of_drop(progress, "a loss or its curvature on the way ahead")
            progress.follower.step_share = max(progress.follower.step_share / 4, 1e-6)
            return {}
        progress.follower.step_share = min(_MOST_GROWTH * progress.follower.step_share, 1.0)
        return {role: self.as_rows(role, after.pop(role)) for role in self.game.agents}

    def first_controls(self) -> Controls:
        """The follower's stored control if it has one, and otherwise the best for a flat loss."""
        game, controls, mine = self.game, {}, self.game.slices.rows
        for role, agent in game.agents.items():
            flat = self._final_costate(role, game.start).neg_()
            self._final_sizes[role], flat = flat.norm(), agent.own(flat)
            controls[role] = rows = flat.expand(len(mine), -1)
            if role == FOLLOWER and self._controls.stored[FOLLOWER]:
                controls[role] = rows = rows.clone()
                for k, piece in enumerate(self.weights.split(rows)):
                    stored = self._controls.rows(FOLLOWER, self.weights.parameters[k])
                    if stored is not None:
                        piece.copy_(stored[mine.start : mine.stop] if len(stored) > 1 else stored)
                        piece.mul_(self.window.to_velocity(role, k))
        return controls

    def iterate(self, controls: Controls) -> Controls:
        """One iteration of the algorithm. Algorithm 2 first guesses that no state will move."""
        game, rule = self.game, RULES[self.algorithm]
        if self.algorithm != "intermediate":
            path = game.forward(controls)
            return step_in_turn(game, rule, path, lambda _, role, g: _STIFFNESS[role])[0]
        starts = game.start.expand(len(game.slices.mine), -1)
        gradients = self.shooting().sweep(controls, starts).gradients
        return step_all(game, rule, controls, gradients, _STIFFNESS)

    def shooting(self) -> Shooting:
        """ρ is the curvature of the cost at the window's end, which for the leader is linear."""
        game, pairs = self.game, zip(self.window.rates, self._final_costate.decays, strict=True)
        rho = {FOLLOWER: max(rate * decay for rate, decay in pairs), LEADER: 0.0}
        coarse = Modes.flat(game.start, game.flow.duration)
        return Shooting(game, coarse, game.start.new_tensor([[rho[role]] for role in game.agents]))

    def as_rows(self, role: str, mine: Tensor) -> Rows:
        """An agent's control in the units of `optimizer.state`, the same on every rank.

        It overwrites `mine`, which holds this rank's rows.
        """
        for k, piece in enumerate(self.weights.split(mine)):
            piece.div_(self.window.to_velocity(role, k)).nan_to_num_(0.0, 0.0, 0.0)
        rows = self.game.slices.by_stage(mine)
        if self.algorithm != "intermediate":  # Each rank has played the game on its own batches.
            self.ranks.sum(rows).div_(self.ranks.size)
        pieces = zip(self.weights.parameters, self.weights.split(rows), strict=True)
        return {
            p: u.to(p.device, p.dtype)
            for (p, u), decay in zip(pieces, self._final_costate.decays, strict=True)
            if (p in self._final_costate.push if role == LEADER else decay > 0)
        }

    def _growth(self, role: str, before: Tensor, after: Tensor) -> float:
        """The size of the costates that led from `before` to `after`, over the final one's."""
        pairs = zip(before, after, strict=True)
        sizes = [torch.lerp(old, new, 1 + _STIFFNESS[role]).norm() for old, new in pairs]
        final, *others = torch.stack([self._final_sizes[role], *sizes]).tolist()
        square, final_square = self.ranks.total(
            sum(size**2 for size in others), len(others) * final**2
        )
        return math.sqrt(square / (final_square or 1.0))
