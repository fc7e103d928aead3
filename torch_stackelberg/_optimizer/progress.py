"""Everything about a run that is neither a weight, a control nor the base's state.

A checkpoint saves each field by its name, as JSON, so a new field needs only a default. All fields
are the same on every rank. A parameter's *index* is its position among all of the base's.
"""

import copy
import enum
from dataclasses import dataclass, field

from torch import Tensor

from .._limits.tracked import LimitState
from .._warnings import warn

HISTORY_KEYS = ("step", "val_loss", "multiplier", "leader_effort", "follower_effort")
PARTS = ("leader", "follower", "ending")  # The fields of `Progress` that have fields of their own
_HISTORY_LENGTH = 1000


class Stage(str, enum.Enum):
    TRAINING = "training"
    MOVING = "moving"  # The steps are over, and the leader's last move is not complete.
    FINISHED = "finished"
    TRAINED_ON = "trained on"  # There have been steps since the run finished.


@dataclass(slots=True)
class LeaderState:
    pushed_at: int = -1  # The step of the latest push
    multiplier: float = 0.0  # The sum of the limits' λ
    gradient_norm: float = 0.0  # A recent maximum of |∇J0|
    steered: list[int] = field(default_factory=list)  # Indices of the parameters that u1 acts on
    effort: float = 0.0  # The norm of the latest push, or of the last move
    is_open_loop: bool = False  # Whether u1 comes from a look-ahead
    curvature: float = 0.0  # Of Σ λΦ, along the leader's step in the latest look-ahead


@dataclass(slots=True)
class FollowerState:
    planned_at: int = -1  # The step of the latest plan
    peak_rate: float = 0.0  # The largest learning rate at any of its plans
    first_norms: list[float] = field(default_factory=list)  # By index
    decays: list[float] = field(default_factory=list)  # α/β, by index
    overfit: float = 0.0  # A running estimate of 1 − J0/Φ
    is_open_loop: bool = False  # Whether u2 is stored, or is −(α/β) θ at the present weights
    step_share: float = 1.0  # The look-ahead's longest stable step, as a share of the base's
    effort: float = 0.0  # The norm of u2


@dataclass(slots=True)
class EndingState:
    stage: Stage = Stage.TRAINING
    finished_at: int = -1
    is_fitted: bool = False  # Whether training went on from weights that had seen the trusted set
    checked_at: int = -1  # The step at which the fade last measured Φ on its fixed sample
    checked_loss: float | None = None
    settled_at: int = -1  # The step at which that loss had stopped falling
    trained_loss: float | None = None  # The running estimate of Φ before the move
    norms: list[float] = field(default_factory=list)  # Of the weights that finish() found or left
    precision: float = 0.0  # The machine epsilon of those weights


@dataclass(slots=True)
class Progress:
    """A plan works on a `copy()`, so lists are replaced and never changed."""

    step: int = 0
    batch_size: int = 0  # As seen in the first step
    train_draws: int = 0
    val_draws: int = 0
    window: int = 0  # The steps that the latest look-ahead's controls cover; 0 if none are in force
    carried: dict[str, Tensor] = field(default_factory=dict)  # Where the next look-ahead starts

    leader: LeaderState = field(default_factory=LeaderState)
    follower: FollowerState = field(default_factory=FollowerState)
    ending: EndingState = field(default_factory=EndingState)
    limits: dict[str, LimitState] = field(default_factory=dict)

    # What the report shows
    val_loss: float = 0.0  # A running estimate; measured in full just after the terminal time
    trust: float = -1.0  # Negative before the move
    held_out_loss: float | None = None
    rise: float | None = None
    rise_error: float | None = None
    move: str | None = None  # The summary of the latest move, in JSON
    history: list[list[float]] = field(default_factory=list)  # Rows of HISTORY_KEYS
    limit_history: list[dict[str, float]] = field(default_factory=list)  # For the last records

    def copy(self) -> "Progress":
        twin = copy.copy(self)
        for name in PARTS:
            setattr(twin, name, copy.copy(getattr(self, name)))
        twin.limits = {name: copy.copy(state) for name, state in self.limits.items()}
        return twin

    def record(self, limit_figures: dict[str, float]) -> None:
        leader = self.leader
        row = [self.step, self.val_loss, leader.multiplier, leader.effort, self.follower.effort]
        self.history = [*self.history[1 - _HISTORY_LENGTH :], row]
        if limit_figures or self.limit_history:
            self.limit_history = [*self.limit_history[1 - _HISTORY_LENGTH :], limit_figures]

    def records(self) -> list[dict[str, float]]:
        records = [dict(zip(HISTORY_KEYS, row, strict=True)) for row in self.history]
        for record, figures in zip(reversed(records), reversed(self.limit_history), strict=False):
            record.update(figures)
        return records


def warn_of_drop(progress: Progress, cause: str) -> None:
    warn(
        f"The plan at step {progress.step} was dropped, because {cause} was not finite. Training "
        "goes on. If this repeats, look for NaN or infinity in the data.",
        RuntimeWarning,
    )
