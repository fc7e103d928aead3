"""What the optimizer asks of a follower or a leader, and what they all share."""

from dataclasses import dataclass

from torch import Tensor
from torch.optim import Optimizer

from .._objective.problem import Problem
from .._objective.shared_set import checked_val_loss
from .._objective.stake import Stake
from .base import trainable
from .controls import ControlState, Rows
from .progress import Progress
from .settings import Settings
from .training_set import TrainingSet

Plans = dict[str, Rows]  # New controls, by role
_ENOUGH_EXAMPLES = 2048  # The running estimate of Φ forgets a draw after about so many more,
_STALE_STEPS = 100  # or after so many steps.


@dataclass
class Run:
    problem: Problem
    train: TrainingSet
    settings: Settings
    base: Optimizer
    controls: ControlState

    def stake(self, role: str | None) -> Stake:
        return self.problem.stake(trainable(self.base), role)

    @property
    def looks_ahead(self) -> bool:
        weights = sum(p.numel() for p in trainable(self.base))
        return not self.problem.passes.sharded and self.settings.looks_ahead(weights)

    def note_val_loss(self, progress: Progress, loss: float | None, elapsed: int) -> None:
        """Take the loss of one draw into the running estimate of Φ."""
        if loss is not None:
            drawn = self.problem.draw_size * self.problem.ranks.size
            news = drawn / min(self.problem.val.count, _ENOUGH_EXAMPLES) + elapsed / _STALE_STEPS
            progress.val_loss += min(news, 1.0) * (checked_val_loss(loss) - progress.val_loss)


class Leader:
    """One that never acts. Each strategy overrides what it needs.

    `plan` and `finish` run while the model is borrowed, and write to a copy of the progress.
    """

    def __init__(self, run: Run) -> None:
        self.run = run

    def begin(self, progress: Progress) -> None:
        """Called once in each process, before its first step changes the weights."""

    def has_work(self, progress: Progress) -> bool:
        """Whether a flow at full speed would undo its work, and should fade towards the end."""
        return False

    def is_due(self, progress: Progress) -> bool:
        return bool(progress.steered)  # A checkpoint may hold a push that this one doesn't make.

    def plan(self, progress: Progress) -> Rows:
        progress.multiplier = progress.leader_effort = 0.0
        return {}

    def stake(self) -> Stake:
        """The weights that `finish` may move."""
        return self.run.problem.stake([], None)

    def finish(self, progress: Progress, stake: Stake, start: list[Tensor]) -> None:
        """Move the weights to θ(T), and measure Φ there. `start` is a copy of the stake's."""
        progress.val_loss = self.run.problem.val_loss(is_whole=True)
