"""What `StackelbergOptimizer.report()` and `steer` return."""

from dataclasses import dataclass, field
from typing import Any

from .limit import VAL_DATA, LimitReport


@dataclass(frozen=True, kw_only=True)
class Report:
    """The state of the game.

    Attributes:
        step: The number of steps so far.
        val_loss: Φ, the loss on `val_data`, or None without that set. It is measured in full at
            the end of the run, and estimated from samples until then. The leader fits these
            examples, so expect a higher loss on new ones.
        multiplier: λ in the leader's latest plan. With several limits it is the sum of theirs.
        target_met: Whether every limit is met, or None if there is no limit.
        trust: The share of the held-out vote that favoured a move, from 0 to 1. None before the
            move, and with `target` or `max_rise`.
        history: Up to the last 1,000 records of `step`, `val_loss`, `multiplier`, `leader_effort`,
            `follower_effort` and the figures of each of `limits`. An effort is a control's norm.
        held_out_loss: Φ on examples that the leader had not fitted, which is what to expect on new
            trusted data. None while there are no such examples.
        rise: With `max_rise`, how far `held_out_loss` lies above its value at the start.
        rise_error: The standard error of `rise`.
        limits: The state of each limit. That of `target` or `max_rise` is named "val_data".
    """

    step: int = 0
    val_loss: float | None
    multiplier: float = 0.0
    target_met: bool | None = None
    trust: float | None = None
    history: list[dict[str, float]] = field(default_factory=list, repr=False)
    held_out_loss: float | None = None
    rise: float | None = None
    rise_error: float | None = None
    limits: dict[str, LimitReport] = field(default_factory=dict)
    # Sentences on the state of the run, and the held-out evidence on the move, for printing
    _notes: tuple[str, ...] = field(default=(), repr=False, compare=False)
    _move: Any = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        limits = [limit.describe(name) for name, limit in self.limits.items()]
        return "\n".join([*self._notes, *limits])

    def scalars(self, prefix: str = "stackelberg/") -> dict[str, float]:
        """The latest figures as a flat dict of floats, for a logger."""
        latest = self.history[-1] if self.history else {}
        figures = {
            "val_loss": self.val_loss,
            "multiplier": self.multiplier,
            "leader_effort": latest.get("leader_effort", 0.0),
            "follower_effort": latest.get("follower_effort", 0.0),
            "target_met": self.target_met,
            "trust": self.trust,
            "held_out_loss": self.held_out_loss,
            "rise": self.rise,
            "rise_error": self.rise_error,
        }
        for name, limit in self.limits.items():
            figures.update({} if name == VAL_DATA else limit.figures(name))
        return {prefix + name: float(x) for name, x in figures.items() if x is not None}
