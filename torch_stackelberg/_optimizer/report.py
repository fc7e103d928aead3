"""What `StackelbergOptimizer.report()` returns."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Report:
    """The state of the game.

    Attributes:
        step: The number of steps so far.
        val_loss: Φ. Just after the terminal time it covers the whole validation set; otherwise it
            is the latest estimate from samples.
        multiplier: λ, the weight of the validation loss in the leader's latest plan.
        target_met: Whether `val_loss` is at most the target; None without a target.
        trust: The share of a full push that the validation data supports, from 0 to 1. None with
            a target, and before the leader's last phase.
        history: Up to the last 1,000 records of `step`, `val_loss`, `multiplier`, `leader_effort`
            and `follower_effort`. An effort is the norm of that agent's control.
    """

    step: int
    val_loss: float
    multiplier: float
    target_met: bool | None
    trust: float | None
    history: list[dict[str, float]] = field(repr=False)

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
        }
        return {prefix + name: float(x) for name, x in figures.items() if x is not None}
