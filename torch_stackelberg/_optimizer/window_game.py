"""A look-ahead: one iteration of the game over the next steps, from where the last one ended.

Each agent pays ½|v|² for its control v, and a cost at the window's end that stands for the rest of
the run: Σ λΦ for the leader, and α/2β |θ|² for the follower. Where J0 is flat, the best controls
are the plain push and the plain decay. Elsewhere the costates discount what training will undo.
"""

import math
from collections.abc import Sequence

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
from .._objective.gradients import Term
from .._ranks.group import Ranks
from .controls import Plans, Rows
from .progress import Progress
from .window import Window, WindowFlow

_MOST_GROWTH = 2.0  # A stable flow shrinks a costate; more growth than this means too long a step.


class WindowGame:
    """The game over one window. Controls go in and come out in the units of `optimizer.state`.

    Args:
        decays: α/β for each parameter.
        draws: Each is the terms of Σ λΦ on some batches. The leader's cost is their mean.
        ranks: Under Algorithm 2 they share the slices. Otherwise each plays on its own batches.
    """

    def __init__(
        self,
        window: Window,
        flow: WindowFlow,
        agents: dict[str, Agent],
        decays: Sequence[float],
        draws: Sequence[Sequence[Term]],
        algorithm: str,
        ranks: Ranks,
    ) -> None:
        self._window, self._ranks = window, ranks
        self._rule, self._by_slices = RULES[algorithm], algorithm == "intermediate"
        count, start = len(flow.by_slice), window.present.new_zeros(()).expand_as(window.present)
        slices = Slices(count, count, ranks if self._by_slices else Ranks())
        self._costs = costs = _FinalCosts(window, decays, draws)
        self.game = Game(flow, start, agents, None, Constraint(0.0), slices, costs.costate)
        self._durations = start.new_tensor([flow.step * len(x) for x in flow.by_slice])
        self._copies = 1 if self._by_slices else ranks.size  # Of the game, over all ranks
        self.growth = 0.0  # The size of the costates over the final one's, for the worse agent

    @property
    def is_stable(self) -> bool:
        return self.growth <= _MOST_GROWTH

    def iterate(self, first: Plans, progress: Progress) -> Plans:
        """The controls after one iteration. It updates what `progress` carries to the next."""
        game, window = self.game, self._window
        controls = {role: self._velocities(role, first[role]) for role in game.agents}

        def stiffness(_: object, role: str, g: Tensor) -> float:
            self._note_growth(role, g - controls[role])
            return self._stiffness(role, g, progress)

        if self._by_slices:
            gradients = self._sweep(controls, progress)
            sizes = {role: stiffness(None, role, g) for role, g in gradients.items()}
            after = step_all(game, self._rule, controls, gradients, sizes)
            del gradients
        else:
            after = step_in_turn(game, self._rule, game.forward(controls), stiffness)[0]
        plans: Plans = {}
        for role in game.agents:
            rows = game.slices.by_stage(window.unscaled(after.pop(role), window.to_velocity(role)))
            rows = rows if self._by_slices else self._ranks.sum(rows).div_(self._copies)
            pieces = zip(window.weights.parameters, window.weights.split(rows), strict=True)
            plans[role] = {p: u.to(p.device, p.dtype) for p, u in pieces if p in first[role]}
        return plans

    def _sweep(self, controls: Controls, progress: Progress) -> Controls:
        """Algorithm 2's gradients, from the boundary values of the last look-ahead.

        Those are carried as θ − θ0 and as gradients by θ, since S changes. Without them, it guesses
        that no state will move and no costate will change.
        """
        game, window, slices = self.game, self._window, self.game.slices
        length, mine = float(self._durations.sum()), slice(slices.rows.start, slices.rows.stop)
        # ρ is the curvature of what an agent has to pay from a state on, where J0 is flat.
        curvatures = {LEADER: progress.leader.curvature, FOLLOWER: self._costs.follower_curvature}
        rho = game.start.new_tensor([[curvatures[role]] for role in game.agents])
        rho /= 1 + rho * length
        # A slice leaves of a deviation between this share and all. The coarse model takes the mean.
        least = math.exp(-2 / progress.follower.step_share * length / slices.count)
        shooting = Shooting(game, Modes(rho.new_tensor((1 + least) / 2)), rho)

        starts, offsets = game.start.expand(len(slices.mine), -1), None
        shapes = dict.fromkeys(["states", *game.agents], (slices.count - 1, len(game.start)))
        if {name: x.shape for name, x in progress.carried.items()} == shapes:
            carried = {name: x.to(game.start) for name, x in progress.carried.items()}
            states = window.unscaled(torch.cat([game.start[None], carried["states"]]))
            costates = window.scaled(torch.stack([carried[role][mine] for role in game.agents], 1))
            starts, offsets = states[mine], costates.addcmul_(rho, states[1:, None][mine], value=-1)
        shot = shooting.sweep(controls, starts, offsets)

        ends = shot.path.states[1:][: len(shot.offsets)].clone()
        costates = window.unscaled(shot.offsets.addcmul_(rho, ends[:, None]))
        own = zip(shapes, [window.scaled(ends), *costates.unbind(1)], strict=True)
        progress.carried = {name: slices.by_stage(x, slices.count - 1) for name, x in own}
        return shot.gradients

    def _stiffness(self, role: str, g: Tensor, progress: Progress) -> float:
        """The curvature of the agent's final cost along its step, if J0 were flat.

        That is at least the true one, so the step cannot overshoot.
        """
        if role == FOLLOWER:
            return self._costs.follower_curvature * float(self._durations.sum())
        durations = self._durations[self.game.slices.rows.start : self.game.slices.rows.stop]
        shift = self._ranks.sum(durations @ g).div_(self._copies)  # Of the window's end
        squares = torch.stack([durations @ g.norm(dim=1).square(), shift.dot(shift)])
        gradient, square = self._ranks.total(*squares.tolist())
        if not 0 < (square := square / self._ranks.size) < math.inf:
            return 0.0
        leader, bend = progress.leader, self._costs.leader_bend(shift, progress.train_draws)
        leader.curvature = bend / square if 0 < (bend := self._ranks.mean(bend)) < math.inf else 0.0
        return leader.curvature * square * self._copies / gradient

    def _note_growth(self, role: str, costates: Tensor) -> None:
        final = len(costates) * self._costs.sizes[role] ** 2
        square, final = self._ranks.total(float(costates.norm()) ** 2, final)
        growth = math.sqrt(square / (final or 1.0))
        self.growth = max(self.growth, growth) if math.isfinite(growth + final) else math.inf

    def _velocities(self, role: str, rows: Rows) -> Tensor:
        """This rank's rows of an agent's control, in the units of the game."""
        window, slices = self._window, self.game.slices
        mine = self.game.start.new_zeros(len(slices.rows), len(self.game.start))
        for p, piece in zip(window.weights.parameters, window.weights.split(mine), strict=True):
            if p in rows:
                piece.copy_(
                    rows[p].expand(slices.count, *p.shape)[slices.rows.start :][: len(mine)]
                )
        return self.game.agents[role].own(window.scaled(mine, window.to_velocity(role)))


class _FinalCosts:
    """What the agents pay at the window's end. It remembers the end that it was last asked about.

    Attributes:
        sizes: The norm of each agent's latest costate, or NaN if the flow had broken down.
    """

    def __init__(
        self, window: Window, decays: Sequence[float], draws: Sequence[Sequence[Term]]
    ) -> None:
        self._window, self._decays, self._draws, self._end = window, decays, draws, window.present
        self.follower_curvature = max(h * k for h, k in zip(window.rates, decays, strict=True))
        self.sizes: dict[str, float] = {}

    def costate(self, role: str, x: Tensor) -> Tensor:
        window, self._end = self._window, self._window.weights_at(x)
        if role == LEADER:
            terms = [term for draw in self._draws for term in draw]
            costate = window.scaled(window.gradient_of(terms)(self._end)).div_(len(self._draws))
        else:
            factors = torch._foreach_mul(window.to_velocity(role), list(self._decays))
            costate = window.scaled(self._end.clone(), factors)
        self.sizes[role] = float(costate.norm() + 0 * x.norm())
        return costate

    def leader_bend(self, shift: Tensor, seed: int) -> float:
        """shift · ∇²(Σ λΦ) shift, on one draw."""
        window, move = self._window, self._window.scaled(shift.clone())
        gradient = window.gradient_of(self._draws[0])
        return float(window.objective(seed).difference(gradient, self._end, move).dot(move))
