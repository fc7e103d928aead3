"""The part of a report that describes one limit."""

import dataclasses
from dataclasses import dataclass

VAL_DATA = "val_data"  # The name of the limit that the arguments `target` and `max_rise` set


@dataclass(frozen=True, kw_only=True)
class LimitReport:
    """The state of one limit.

    Attributes:
        met: With `target`, whether `val_loss` is at most that. With `max_rise`, whether `rise`
            lies under it by a margin of 1.6 standard errors.
        val_loss: The loss on the limit's data. It is measured in full at the end of the run, and
            estimated from samples until then.
        rise: How far the loss lies above its start. With `max_rise` it is measured on examples
            that the leader never fits.
        rise_error: With `max_rise`, the standard error of `rise`.
        multiplier: λ, the weight of this limit in the leader's latest plan.
    """

    met: bool | None
    val_loss: float
    rise: float | None
    rise_error: float | None
    multiplier: float

    def figures(self, name: str) -> dict[str, float]:
        """Its fields under the keys that they have in the history and in `scalars()`."""
        fields = dataclasses.asdict(self).items()
        return {f"limits/{name}/{key}": float(x) for key, x in fields if x is not None}

    def describe(self, name: str) -> str:
        """What the limit did, in plain words."""
        return f"The limit on {name} is {'met' if self.met else 'not met'}."
