"""The numerical arguments of `solve`: their ranges, and the defaults that depend on the problem."""

import dataclasses
from dataclasses import dataclass

from .._algorithms.methods import EQUILIBRIA
from .._algorithms.rules import RULES
from .._checks import check_choice, check_count, check_finite, check_not_negative, check_positive
from .._game.agent import FOLLOWER, LEADER, Agent
from .._game.constraint import Constraint
from .._game.game import Path
from .._game.integrators import ADAPTIVE, FIXED_STEP
from .._model.coordinates import Coordinates
from .._model.parameters import Parameters
from .solution import Solution


@dataclass(frozen=True)
class Options:
    horizon: float | None = None
    steps: int | None = None
    control_steps: int | None = None
    target: float | None = None
    multiplier: float | None = None
    alpha: float = 1.0
    beta: float | None = None
    leader_cost: float | None = None
    bound: float | None = None
    algorithm: str | None = None
    equilibrium: str = "nash"
    integrator: str = "euler"
    slices: int | None = None
    tol: float | None = None
    max_iterations: int = 500

    def check(self, ranks: int = 1) -> None:
        for check, names in (
            (check_positive, ("horizon", "beta", "leader_cost", "bound", "tol")),
            (check_count, ("steps", "control_steps", "slices")),
            (check_not_negative, ("multiplier",)),
            (check_finite, ("target",)),
        ):
            for name in names:
                if (value := getattr(self, name)) is not None:
                    check(name, value)
        check_not_negative("alpha", self.alpha)
        check_count("max_iterations", self.max_iterations)
        if self.algorithm is not None:
            check_choice("algorithm", self.algorithm, RULES)
        check_choice("equilibrium", self.equilibrium, EQUILIBRIA)
        check_choice("integrator", self.integrator, FIXED_STEP + ADAPTIVE)
        if self.steps and self.control_steps and self.steps % self.control_steps:
            raise ValueError(
                f"control_steps={self.control_steps} does not divide steps={self.steps}. "
                "Make steps a multiple of it."
            )
        if self.equilibrium == "stackelberg" and (self.algorithm == "intermediate" or ranks > 1):
            raise ValueError(
                "equilibrium='stackelberg' follows the follower's reaction over the whole "
                "horizon, which time slices and ranks cannot share. Leave out algorithm and use "
                "one process, or use equilibrium='nash'."
            )

    def continuing(self, earlier: Solution) -> "Options":
        """Take the grid from `earlier`, where the user left it open."""
        if self.steps is not None or self.control_steps is not None or self.horizon is not None:
            return dataclasses.replace(self, horizon=self.horizon or earlier.horizon)
        stages = len(earlier.leader_control)
        return dataclasses.replace(
            self, horizon=earlier.horizon, steps=earlier.steps, control_steps=stages
        )

    @property
    def leaves_horizon_open(self) -> bool:
        """Whether T may change, because no argument's meaning depends on it."""
        fixed_multiplier = self.multiplier if self.target is None else None
        return all(x is None for x in (self.horizon, self.beta, self.leader_cost, fixed_multiplier))

    def tolerance(self, weights: Parameters) -> float:
        return self.tol or (1e-6 if weights.precision < 1e-10 else max(1e-4, weights.precision))

    def agents(
        self, coordinates: Coordinates, weights: Parameters, horizon: float
    ) -> dict[str, Agent]:
        """Efforts in units of T² give the same solution whatever the scale of the training loss."""
        costs = {
            FOLLOWER: (self.alpha, self.beta or 10 * horizon**2),
            LEADER: (1.0, self.leader_cost or horizon**2),
        }
        return {
            role: Agent(state_cost, control_cost, coordinates.mask(role, weights), self.bound)
            for role, (state_cost, control_cost) in costs.items()
            if state_cost and coordinates.select(role, weights.parameters, weights.ranks).parameters
        }

    def constraint(self, uncontrolled: Path, earlier: Solution | None = None) -> Constraint:
        multiplier, penalty = self.multiplier, 0.0
        if earlier is not None and earlier.history:
            multiplier = earlier.multiplier if multiplier is None else multiplier
            penalty = 0.0 if earlier.status == "target_unreachable" else earlier._penalty
        if self.target is not None:
            return Constraint(multiplier or 0.0, self.target, penalty)
        if multiplier is None:
            cost, loss = uncontrolled.energy, abs(uncontrolled.val_loss)
            multiplier = 100 * cost / loss if cost > 0 and loss > 0 else 1.0
        return Constraint(multiplier)
