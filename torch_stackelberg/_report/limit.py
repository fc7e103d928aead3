"""The part of a report that describes one limit."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, field

VAL_DATA = "val_data"  # The name of the limit that the arguments `target` and `max_rise` set
MARGIN = 1.6  # The errors by which a rise has to lie under its limit


@dataclass(frozen=True, kw_only=True)
class LimitReport:
    """The state of one limit, and what it has cost.

    Attributes:
        met: With `target`, whether `val_loss` is at most that. With `max_rise`, whether `rise`
            lies under it by a margin of 1.6 `rise_error`s. If it does not while the run is still
            under way, this is None, since only the final weights have to keep the limit.
        val_loss: The loss on the limit's data. It is measured at the end of the run, and estimated
            from small samples until then.
        rise: How far the loss lies above its start. With `max_rise` it is measured on examples
            that the leader never fits.
        rise_error: With `max_rise`, the standard error of `rise`, widened to allow for skew.
        multiplier: λ, the weight of this limit in the leader's latest plan.
        steps_bound: The steps in which the leader pushed for this limit.
        slowdown: The share of the learning rate that this limit withheld, on average over the run.
        repaired: How far the end of the run lowered the loss and its margin to keep the limit.
        taken_back: How far that repair raised the training loss.
    """

    met: bool | None
    val_loss: float
    rise: float | None
    rise_error: float | None
    multiplier: float
    steps_bound: int = field(default=0, repr=False)
    slowdown: float = field(default=0.0, repr=False)
    repaired: float = field(default=0.0, repr=False)
    taken_back: float = field(default=0.0, repr=False)
    _bound: float | None = field(default=None, repr=False, compare=False)
    _is_final: bool = field(default=False, repr=False, compare=False)

    def figures(self, name: str) -> dict[str, float]:
        """Its state under the keys that it has in the history and in `scalars()`."""
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(self) if x.repr}
        return {f"limits/{name}/{key}": float(x) for key, x in fields.items() if x is not None}

    def describe(self, name: str) -> str:
        """Whether the limit holds and what it has cost, in two lines of plain words."""
        subject = f"The limit on {name}" if name == VAL_DATA else f"The limit {name!r}"
        if self._bound is None:
            return f"{subject} has not been measured on these weights."
        if self._is_final:
            verdict = "is kept" if self.met else "is NOT kept"
        else:
            verdict = "holds so far" if self.met else "does not hold yet"
        if self.rise is None or self.rise_error is None:
            figures = f"the loss is {self.val_loss:.4g}, and the target is {self._bound:.4g}"
        else:
            figures = (
                f"on held-out examples the loss {'fell' if self.rise < 0 else 'rose'} by "
                f"{abs(self.rise):.3g} ± {self.rise_error:.2g}, and it may rise by {self._bound:g}"
            )
        return f"{subject} {verdict}: {figures}.\n  {self._describe_cost()}"

    def describe_miss(self, name: str) -> str:
        """The warning for a limit that the final weights break."""
        if self.rise_error is not None:
            return (
                f"max_rise={self._bound} was not kept on {name}: the rise is {self.rise:.3g} ± "
                f"{self.rise_error:.2g}. Raise the limit, or keep more examples."
            )
        return (
            f"The target {self._bound:.6g} was not reached: the loss on {name} is "
            f"{self.val_loss:.6g}. Raise the target, train for longer, or give the leader more "
            "coordinates."
        )

    def _describe_cost(self) -> str:
        cost = "The leader did not have to push for it"
        if self.steps_bound:
            cost = f"The leader pushed for it in {self.steps_bound:,} steps"
        if self.slowdown >= 0.005:
            cost += f", and lowered the learning rate by {self.slowdown:.0%} on average"
        if self.repaired:
            cost += f". A repair at the end took {self.repaired:.2g} off the loss"
        if self.taken_back:
            cost += f", and added {self.taken_back:.2g} to the training loss"
        return cost + "."


def are_met(limits: Iterable[LimitReport]) -> bool | None:
    """False if one is missed, and otherwise None if there is none or one is still open."""
    verdicts = {limit.met for limit in limits}
    return False if False in verdicts else (verdicts == {True} or None)
