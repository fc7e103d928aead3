"""Everything about a run that is neither a weight, a control nor the base's state."""

from dataclasses import dataclass, field

HISTORY_KEYS = ("step", "val_loss", "multiplier", "leader_effort", "follower_effort")
HISTORY_LENGTH = 1000


@dataclass
class Progress:
    """Part of the checkpoint format: plain numbers and lists, and the same on every rank."""

    first_val_loss: float
    val_loss: float  # A running estimate; over the whole set just after the terminal time
    step: int = 0
    looked_ahead_at: int = -1
    checked_at: int = -1
    finished_at: int = -1
    train_draws: int = 0
    val_draws: int = 0
    pace: float = 1.0  # The look-ahead's step, as a share of the learning rate
    multiplier: float = 0.0  # λ
    multiplier_unit: float = 0.0  # The λ at which λ∇Φ was as long as ∇J0, when first needed
    multiplier_level: float = 0.0  # The integral term of λ's feedback, in that unit
    gradient_norm: float = 0.0  # A recent maximum of |∇J0|
    trust: float = -1.0  # How much of a push the data supports; negative until measured
    steered: list[int] = field(default_factory=list)  # Places of the parameters that u1 acts on
    history: list[list[float]] = field(default_factory=list)  # Rows of HISTORY_KEYS
