"""Everything about a run that is neither a weight, a control nor the base's state."""

from dataclasses import dataclass, field

HISTORY_KEYS = ("step", "val_loss", "multiplier", "leader_effort", "follower_effort")
_HISTORY_LENGTH = 1000


@dataclass
class Progress:
    """Part of the checkpoint format: plain numbers and lists, and the same on every rank.

    A plan works on a shallow copy, so lists are replaced and never changed. A *place* is a
    parameter's position among all of the base's.
    """

    first_val_loss: float
    val_loss: float  # A running estimate; measured in full just after the terminal time
    step: int = 0
    looked_ahead_at: int = -1  # The follower's latest plan
    checked_at: int = -1  # The leader's
    finished_at: int = -1
    train_draws: int = 0
    val_draws: int = 0
    pace: float = 1.0  # The look-ahead's step, as a share of the learning rate
    multiplier: float = 0.0  # λ
    multiplier_unit: float = 0.0  # The λ at which λ∇Φ was as long as ∇J0, when first needed
    multiplier_level: float = 0.0  # The integral term of λ's feedback, in that unit
    gradient_norm: float = 0.0  # A recent maximum of |∇J0|
    trust: float = -1.0  # The share of the cross-validated move that was kept; negative before it
    steered: list[int] = field(default_factory=list)  # Places of the parameters that u1 acts on
    history: list[list[float]] = field(default_factory=list)  # Rows of HISTORY_KEYS

    # Format 1 ends here.
    batch_size: int = 0  # As seen in the first step
    peak_rate: float = 0.0  # The largest learning rate at any of the follower's plans
    first_norms: list[float] = field(default_factory=list)  # By place
    decays: list[float] = field(default_factory=list)  # α/β, by place
    is_open_loop: bool = False  # Whether u2 is stored, or is −(α/β) θ at the present weights
    overfit: float = 0.0  # A running estimate of 1 − J0/Φ
    leader_effort: float = 0.0
    follower_effort: float = 0.0
    held_out_loss: float | None = None
    rise: float | None = None
    rise_error: float | None = None
    final_norms: list[float] = field(default_factory=list)  # Of the weights that finish() left

    def record(self) -> None:
        row = [getattr(self, key) for key in HISTORY_KEYS]
        self.history = [*self.history[1 - _HISTORY_LENGTH :], row]
