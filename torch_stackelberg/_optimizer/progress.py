"""Everything about a run that is neither a weight, a control nor the base's state."""

import copy
from dataclasses import dataclass, field
from typing import Any

from .._limits.tracked import LimitState
from .._warnings import warn

HISTORY_KEYS = ("step", "val_loss", "multiplier", "leader_effort", "follower_effort")
_HISTORY_LENGTH = 1000


@dataclass
class Progress:
    """Part of the checkpoint format: plain numbers and lists, and the same on every rank.

    A plan works on a `copy()`, so lists are replaced and never changed. A parameter's *index* is
    its position among all of the base's.
    """

    first_val_loss: float
    val_loss: float  # A running estimate; measured in full just after the terminal time
    step: int = 0
    looked_ahead_at: int = -1  # The follower's latest plan
    checked_at: int = -1  # The leader's latest push, under the name that the format gives it
    finished_at: int = -1
    train_draws: int = 0
    val_draws: int = 0
    pace: float = 1.0  # The look-ahead's step, as a share of the learning rate
    multiplier: float = 0.0  # The sum of the limits' λ
    multiplier_unit: float = 0.0  # Only formats 1 and 2 use these two.
    multiplier_level: float = 0.0
    gradient_norm: float = 0.0  # A recent maximum of |∇J0|
    trust: float = -1.0  # As in the report; negative before the move
    steered: list[int] = field(default_factory=list)  # Indices of the parameters that u1 acts on
    history: list[list[float]] = field(default_factory=list)  # Rows of HISTORY_KEYS

    # Format 1 ends here.
    batch_size: int = 0  # As seen in the first step
    peak_rate: float = 0.0  # The largest learning rate at any of the follower's plans
    first_norms: list[float] = field(default_factory=list)  # By index
    decays: list[float] = field(default_factory=list)  # α/β, by index
    is_open_loop: bool = False  # Whether u2 is stored, or is −(α/β) θ at the present weights
    overfit: float = 0.0  # A running estimate of 1 − J0/Φ
    leader_effort: float = 0.0
    follower_effort: float = 0.0
    held_out_loss: float | None = None
    rise: float | None = None
    rise_error: float | None = None
    final_norms: list[float] = field(default_factory=list)  # Of the weights that finish() left

    # Format 2 ends here.
    limits: dict[str, LimitState] = field(default_factory=dict)
    limit_history: list[dict[str, float]] = field(default_factory=list)  # For the last records

    # Format 3 ends here. Later fields are saved by name, as JSON, and need a default.
    move: dict[str, Any] | None = None  # The summary of the latest move, which the report prints

    def copy(self) -> "Progress":
        twin = copy.copy(self)
        twin.limits = {name: copy.copy(state) for name, state in self.limits.items()}
        return twin

    def record(self, limit_figures: dict[str, float]) -> None:
        row = [getattr(self, key) for key in HISTORY_KEYS]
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
