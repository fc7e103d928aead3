"""What held-out examples say of a move, as figures and in plain words."""

import json
from dataclasses import dataclass, field, replace

from .comparison import Comparison, compare, listed
from .metric import Metric, MetricFunction
from .predictions import Predictions

_MOST_LINES = 8  # A metric with more numbers than this is left to `compare` and `plot`.


@dataclass(frozen=True, eq=False)
class Evidence:
    """A checkpoint holds all of it but `predictions` and `metric`.

    Attributes:
        no_move: The reason, if the weights have stayed as they were.
        examples: The number of held-out examples.
        comparisons: Those of "metric", "accuracy", "loss" and "parts" that could be made. The last
            is a figure for each class or output.
        remarks: Sentences on what the figures cannot show.
        is_move: If not, it compares the start of a run with its end, for `max_rise`.
        no_predictions: The reason, with the way out, if there are no `predictions`.
    """

    no_move: str = ""
    examples: int = 0
    comparisons: dict[str, Comparison] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    is_move: bool = True
    predictions: Predictions | None = None
    no_predictions: str = (
        "a checkpoint holds only the report's summary. Call compare() without an argument, or "
        "pass your metric to the optimizer as metric="
    )
    metric: Metric | None = None

    def compare(self, function: MetricFunction | None) -> Comparison:
        if not self.comparisons:
            raise ValueError(f"There is nothing to compare, since {self.no_move}.")
        is_own = function is None or (self.metric and function is self.metric.function)
        if is_own and "metric" in self.comparisons:
            return self.comparisons["metric"]
        if function is None:
            return self.comparisons["loss"]
        if self.predictions is None:
            raise ValueError(f"A metric needs the held-out outputs, but {self.no_predictions}.")
        return compare(self.predictions, Metric(function))

    def describe(self) -> list[str]:
        no_move = [f"The leader made no move, since {self.no_move}."] if self.no_move else []
        if not self.comparisons:
            return no_move
        hidden = ("parts",) if self.is_move else ("parts", "loss")  # The limit gives its own loss.
        shown = [x for key, x in self.comparisons.items() if key not in hidden]
        shown = [x for x in shown if x.labels or len(x._entries()) <= _MOST_LINES]
        examples = "held-out trusted examples" if self.is_move else "examples that max_rise watched"
        lines = [f"On {self.examples} {examples}, with 90% intervals:"] * bool(shown)
        lines += [f"  {line}" for x in shown for line in x._lines()]
        if self.is_move:
            lines[:0] = no_move or [_verdict(next(x for x in shown if x._entries()[0] is x))]
        caveats = self.comparisons["metric"]._caveats() if "metric" in self.comparisons else []
        return [*lines, *self._losses(), *caveats, *self.remarks]

    def with_remark(self, remark: str) -> "Evidence":
        return replace(self, remarks=(remark, *self.remarks))

    def saved(self) -> str:
        comparisons = {key: x._saved() for key, x in self.comparisons.items()}
        return json.dumps([self.no_move, self.examples, comparisons, self.remarks, self.is_move])

    @classmethod
    def loaded(cls, saved: str, metric: Metric | None) -> "Evidence":
        no_move, examples, comparisons, remarks, is_move = json.loads(saved)
        comparisons = {key: Comparison._loaded(x) for key, x in comparisons.items()}
        return cls(no_move, examples, comparisons, tuple(remarks), is_move, metric=metric)

    def _losses(self) -> list[str]:
        """A sentence on the classes or outputs that clearly got worse, if any did."""
        if (parts := self.comparisons.get("parts")) is None:
            return []
        worse = [
            f"{k} (from {x.before.value:.3g} to {x.after.value:.3g})"
            for k, x in enumerate(parts._entries())
            if x._improvement().high < 0
        ]
        return [f"The {parts.name} {listed(worse, 'and')} got worse."] if worse else []


def _verdict(comparison: Comparison) -> str:
    change, name = comparison._improvement(), comparison.name
    if change.low > 0:
        return f"The move helped: it clearly improved the {name}."
    if change.high < 0:
        return f"The move made the {name} worse. Compare the model with your last checkpoint."
    if change.value > 0:
        return f"The move may have helped, but its gain in {name} is within the noise."
    return f"The leader moved the weights, but held-out examples show no gain in {name}."
