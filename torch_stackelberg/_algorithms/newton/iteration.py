"""The iteration: linearise, sweep, solve for the end, and damp the step until its model holds."""

import dataclasses
import math

import torch
from torch import Tensor

from ..._game.agent import LEADER, Controls
from ..._game.constraint import Constraint
from ..._game.game import Game, Path
from ..driver import History, Outcome, Status
from .conditions import Conditions, Guess
from .expansion import Expansion
from .goal import Goal, Loss
from .stalls import StallDetector
from .terminal import End, EndResponse, Terminal

# λ |Φ − z| at first, over the leader's cost. From λ = 0 the weights would first fall towards zero,
# where many curves have a plateau. It is the weight that Φ gets by default without a target.
_FIRST_WEIGHT = 100.0
_GROWTH = 1000.0  # Of λ in one iteration; more would move θ(T) beyond the linearised flow
_TRIALS = 16  # Each has four times the damping of the last, so the step shrinks by 10⁹ in all.
_GOOD, _TOLERABLE = 0.25, 0.75  # Errors of a step's model: the usual marks of a trust region


class Newton:
    """Solves an unbounded game of Euler steps that has a leader, starting from `path`."""

    def __init__(
        self, game: Game, field: Expansion, validation: Expansion, stackelberg: bool, path: Path
    ) -> None:
        self.game, self.conditions = game, Conditions(game, field, stackelberg)
        self.at = self.conditions.linearise(self.conditions.guess_from(path.states, path.controls))
        radius = 0.1 * float(path.states.norm(dim=1).max()) or 1.0  # Each step revises it.
        loss = Loss(validation, path.end.cpu().double())
        self.end = End(loss, game.constraint.multiplier, radius)
        self._damping = 0.0

    def anticipate(self) -> None:
        """Go on from the Nash point that was found, to the Stackelberg point near it."""
        guess, self.conditions = self.at.guess, Conditions(self.game, self.conditions.field, True)
        guess = self.conditions.guess_without_reaction(guess.states, guess.costates)
        self.at = self.conditions.linearise(guess)

    def run(self, history: History, tol: float, may_shorten: bool = False) -> Outcome:
        """Leaves the last λ in `game.constraint`. Only if `may_shorten`, raises `StepTooLong`."""
        game, target = self.game, self.game.constraint.target
        goal = Goal(target, tol * (abs(target or 0.0) or abs(self.end.loss.value) or 1.0))
        before, stalls = self.end, StallDetector(goal)
        while True:
            end, controls = self.end, self.conditions.controls(self.at.guess)
            residual, costs = self._residual(), self._costs(controls)
            if not math.isfinite(residual):  # As at a point where only the gradient exists
                return self._outcome(history, Status.STALLED, controls)
            game.constraint = Constraint(end.multiplier, target)
            status = history.record(residual, end.loss.value, end.multiplier, costs)
            if residual <= tol * history.first_residual and goal.is_met(end.loss, end.multiplier):
                path = game.forward(controls)  # The states may have tiny gaps left.
                if goal.is_met(Loss(end.loss.validation, path.end.cpu().double()), end.multiplier):
                    return history.outcome(Status.CONVERGED, path)

            status = status or stalls.verdict(before, end, residual, costs[LEADER])
            if may_shorten and history.ending is None:
                stalls.check_step(self.at.hessians, game.flow.step)
            is_cold = before is end and not end.is_solved
            if is_cold and end.multiplier == 0 and target not in (None, end.loss.value):
                first = _FIRST_WEIGHT * costs[LEADER] / abs(end.loss.value - (target or 0.0))
                self.end = dataclasses.replace(end, multiplier=first)
            before = end
            if status is None and not self._step(goal):
                status = Status.STALLED
            if status is not None:
                return self._outcome(history, status, controls)

    def _outcome(self, history: History, status: Status, controls: Controls) -> Outcome:
        path = self.game.forward(controls)
        is_finite = math.isfinite(path.energy + path.val_loss)
        return history.outcome(status if is_finite else Status.DIVERGED, path)

    def _step(self, goal: Goal) -> bool:
        growth = _GROWTH
        for _ in range(_TRIALS):
            if trial := self._trial(goal, growth):
                guess, end = trial
                error = self.conditions.model_error(self.at, guess, self._damping)
                if error <= _TOLERABLE and (at := self.conditions.linearise(guess)).is_finite:
                    self.at, self.end = at, end
                    if error < _GOOD:
                        self._damping = self._damping / 8 if self._damping > 1 else 0.0
                    return True
            self._damping, growth = max(4 * self._damping, 4.0), math.sqrt(growth)
        return False

    def _trial(self, goal: Goal, growth: float) -> tuple[Guess, End] | None:
        conditions, guess, system = self.conditions, self.at.guess, self.at.system
        d = conditions.size
        coupling = system.coupling
        if self._damping:
            coupling = coupling + self._damping * conditions.damping(self.at)
        # The sweep holds θ(T) by a spring, and `Terminal` takes the spring away again. With a free
        # end the leader's problem need not be convex, although λΦ makes it so.
        pin = conditions.control_cost / conditions.h
        offsets = torch.eye(guess.costates.shape[1], d, dtype=coupling.dtype, device="cpu")
        pinned = torch.nn.functional.pad(pin * offsets, (0, guess.states.shape[1] - d))
        solved = dataclasses.replace(system, coupling=coupling).solve(pinned, offsets)
        if solved is None:
            return None
        states, costates = solved
        now = guess.states[-1, :d]
        response = EndResponse(
            free=now + states[-1, :d, 0],
            compliance=-states[-1, :d, 1:],
            costate=guess.costates[-1, :d] - pin * now,
            pin=pin,
        )
        terminal = Terminal(response, self.end)
        end = terminal.solve(goal, growth)
        if end is None:
            return None
        offset = torch.cat([now.new_ones(1), terminal.offset])
        moved = guess.states.clone()
        moved[1:] += states @ offset
        moved[-1, :d] = end.loss.point
        return conditions.guess(moved, guess.costates + costates @ offset), end

    def _residual(self) -> float:
        end, costate = self.end, self.at.guess.costates[-1, : self.conditions.size]
        gap: Tensor = end.multiplier * end.loss.gradient - costate
        return self.conditions.residual(self.at, torch.zeros_like(gap) if end.is_solved else gap)

    def _costs(self, controls: Controls) -> dict[str, float]:
        game, states = self.game, self.at.guess.states[:, : self.conditions.size]
        energy = game.flow.step / 2 * float(states[:-1].square().sum())
        path = Path(controls, states, states[-1], energy, game.validation)
        return {role: game.running_cost(path, role) for role in game.agents}
