"""What `StackelbergOptimizer.report()` and `steer` return."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Report:
    """The state of the game.

    Attributes:
        step: The number of steps so far.
        val_loss: Φ. Just after the terminal time it is measured in full; otherwise it is the
            latest estimate from samples. The leader fits these examples, so it flatters.
        multiplier: λ, the weight of the validation loss in the leader's latest plan.
        target_met: Whether `val_loss` is at most `target`, or `rise` at most `max_rise`. None
            without either.
        trust: The share of the cross-validated move that was kept, from 0 to 1. None before the
            terminal time, and with `target` or `max_rise`.
        history: Up to the last 1,000 records of `step`, `val_loss`, `multiplier`, `leader_effort`
            and `follower_effort`. An effort is the norm of that agent's control.
        held_out_loss: Φ on examples that the leader had not fitted, which is what to expect on new
            trusted data. None while there are no such examples.
        rise: With `max_rise`, how far `held_out_loss` lies above its value at the start.
        rise_error: The standard error of `rise`, from the terminal time on.
    """

    step: int
    val_loss: float
    multiplier: float
    target_met: bool | None
    trust: float | None
    history: list[dict[str, float]] = field(repr=False)
    held_out_loss: float | None = None
    rise: float | None = None
    rise_error: float | None = None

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
        return {prefix + name: float(x) for name, x in figures.items() if x is not None}
