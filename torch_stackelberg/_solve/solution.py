"""What `solve` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

from .._algorithms.driver import Status
from .._game.agent import FOLLOWER, LEADER
from .plots import plot_solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The result of `solve`.

    A column of `trajectory` or of a control is one trainable weight, in the order of
    `torch.nn.utils.parameters_to_vector`.

    Attributes:
        status: How the run ended.
        message: The same in a sentence, with what to try if it did not converge.
        algorithm: The one that ended the run: a value of that argument, or `"newton"`.
        val_loss: Φ(θ(T)).
        multiplier: λ.
        horizon: T.
        steps: The number of integrator steps.
        history: One dict per iteration, with `iteration`, `residual` (relative to the first),
            `val_loss`, `multiplier`, and `leader_cost` and `follower_cost` for agents that act.
        times: The `control_steps` + 1 times at which the controls may jump.
        trajectory: θ at those times.
        leader_control: u1, with one row per interval between them.
        follower_control: u2, likewise.
    """

    status: Status
    message: str
    algorithm: str
    val_loss: float
    multiplier: float
    horizon: float
    steps: int
    history: list[dict[str, float]] = field(repr=False)
    times: Tensor = field(repr=False)
    trajectory: Tensor = field(repr=False)
    leader_control: Tensor = field(repr=False)
    follower_control: Tensor = field(repr=False)
    _first_residual: float = field(repr=False)
    _penalty: float = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        return len(self.history)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the convergence, the trajectory and both controls."""
        controls = {LEADER: self.leader_control, FOLLOWER: self.follower_control}
        return plot_solution(self.status, self.history, self.times, self.trajectory, controls)


MESSAGES = {
    Status.CONVERGED: "Both agents are optimal to within tol, and any target holds.",
    Status.OUT_OF_ITERATIONS: "max_iterations was reached. Pass this as warm_start to go on.",
    Status.TARGET_UNREACHABLE: (
        "The validation loss stays above the target however hard the leader pushes; the model "
        "holds the closest weights. Raise target or bound, or give the leader more coordinates. "
        "If this is a local minimum of the loss, start from other weights."
    ),
    Status.DIVERGED: (
        "The iteration ran away, and the model is unchanged. Try more steps, a larger beta or "
        "leader_cost, or equilibrium='stackelberg'."
    ),
    Status.STALLED: (
        "No step improves the controls any more. Rounding or a loss with kinks (ReLU) limits the "
        "accuracy: raise tol, use float64, or use smooth activations."
    ),
    Status.STOPPED: "The callback asked to stop.",
}
