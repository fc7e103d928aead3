"""What `StackelbergOptimizer.report()` and `steer` return."""

from dataclasses import InitVar, dataclass, field
from typing import Any

from .comparison import Comparison
from .evidence import Evidence
from .limit import VAL_DATA, LimitReport
from .metric import MetricFunction
from .plot import plot
from .predictions import Predictions


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a run has achieved. Print it for a verdict in plain words.

    Attributes:
        step: The number of steps so far.
        val_loss: Φ, the loss on `val_data`, or None without that set. It is measured in full at
            the end of the run, and estimated from samples until then. The leader fits these
            examples, so expect a higher loss on new ones.
        multiplier: λ in the leader's latest plan. With several limits it is the sum of theirs.
        target_met: Whether every limit is met, or None if there is no limit.
        trust: How sure the held-out examples are that some move beats none, from 0 to 1. It says
            nothing of how good the model is. None before the move, and with `target` or
            `max_rise`.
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
    # Sentences on the state of the run, and the held-out evidence on the move. They are no fields,
    # so that `dataclasses.asdict` gives plain numbers.
    _notes: InitVar[tuple[str, ...]] = ()
    _move: InitVar[Evidence | None] = None

    def __post_init__(self, notes: tuple[str, ...], move: Evidence | None) -> None:
        vars(self).update(_notes=notes, _move=move)

    def __str__(self) -> str:
        """What the run has achieved, in a few lines of plain words."""
        notes, move = vars(self)["_notes"], vars(self)["_move"]
        limits = [limit.describe(name) for name, limit in self.limits.items()]
        lines = [*notes, *(move.describe() if move else []), *limits]
        return "\n".join(lines or [f"After {self.step} steps, the leader has made no move."])

    def compare(self, metric: MetricFunction | None = None) -> Comparison:
        """A metric before and after the move, on held-out examples and with 90% intervals.

        Args:
            metric: Called as `metric(outputs, targets)` on CPU tensors of many examples. By
                default it is the metric that the run was given, or else the loss.
        """
        return self._evidence().compare(metric)

    @property
    def predictions(self) -> Predictions | None:
        """The held-out outputs before and after the move, or None if they were not kept."""
        move: Evidence | None = vars(self)["_move"]
        return move.predictions if move else None

    def plot(self, metric: MetricFunction | None = None) -> Any:
        """A Matplotlib figure of before and after, by class or output where there are several."""
        comparison, parts = self.compare(metric), self._evidence().comparisons.get("parts")
        is_single = comparison._entries()[0] is comparison
        return plot(parts if parts and metric is None and is_single else comparison)

    def _evidence(self) -> Evidence:
        move: Evidence | None = vars(self)["_move"]
        if move is None:
            raise ValueError(
                "This report has no held-out examples to compare. Ask for it after the last step "
                "or after finish(), in a run with a trusted set, or with max_rise and metric=. "
                f"It says: {self}"
            )
        return move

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
