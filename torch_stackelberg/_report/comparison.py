"""A metric before and after the move, with 90% intervals."""

import contextlib
import dataclasses
import itertools
import math
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .metric import Metric
from .predictions import RESAMPLE_SCALE, Predictions, labels_of, rare_classes, resamples, take

_RESAMPLE_PAIRS = 50
_MISTAKES = 32  # So many are tried, to see how far a single one can change the metric.
# The folds' models share most of their examples, and none is the final one. Resampling one table
# shows neither, and its errors were too small by about this factor on real sets.
_WIDENING = 1.25
_NORMAL = 1.645  # The 95% quantile
_MORE_MISTAKES = _NORMAL**2 / 2  # As in Agresti and Coull's interval for a share


@dataclass(frozen=True)
class Estimate:
    """A value with its 90% interval: three floats, or three vectors for a metric by class."""

    value: Any
    low: Any
    high: Any


@dataclass(frozen=True)
class Comparison:
    """What `Report.compare` returns. If the metric gives several numbers, index it to get one.

    Attributes:
        gain: After minus before, so that it is negative if a loss has improved.
        labels: The keys, if the metric returns a dict.
        rare: The classes or tags with under 5 held-out examples. An interval that depends on
            them, as that of a macro average does, may be too narrow.
    """

    before: Estimate
    after: Estimate
    gain: Estimate
    name: str
    higher_is_better: bool
    labels: tuple[str, ...] = ()
    rare: tuple[int, ...] = ()

    def __getitem__(self, key: int | str) -> "Comparison":
        k = self.labels.index(key) if isinstance(key, str) else key
        before, after, gain = (
            Estimate(float(x.value[k]), float(x.low[k]), float(x.high[k]))
            for x in (self.before, self.after, self.gain)
        )
        name = self.labels[k] if self.labels else f"{self.name}[{k}]"
        return Comparison(before, after, gain, name, self.higher_is_better)

    def __str__(self) -> str:
        return "\n".join([*self._lines(), *self._caveats()])

    def _entries(self) -> list["Comparison"]:
        """One comparison for each of the metric's numbers."""
        value = self.after.value
        return [self[k] for k in range(len(value))] if isinstance(value, Tensor) else [self]

    def _improvement(self) -> Estimate:
        """The gain, with its sign turned if lower is better."""
        gain = self.gain
        return gain if self.higher_is_better else Estimate(-gain.value, -gain.high, -gain.low)

    def _lines(self) -> list[str]:
        return [entry._line() for entry in self._entries()]

    def _line(self) -> str:
        after, gain, width = self.after, self.gain, self.after.high - self.after.low
        digits = min(max(1 - math.floor(math.log10(width)), 0), 8) if 0 < width < math.inf else 3
        return (
            f"{self.name}: {self.before.value:.{digits}f} before, {after.value:.{digits}f} after "
            f"({after.low:.{digits}f} to {after.high:.{digits}f}), a change of "
            f"{gain.value:+.{digits}f} ({gain.low:+.{digits}f} to {gain.high:+.{digits}f})"
        )

    def _caveats(self) -> list[str]:
        if not self.rare:
            return []
        return [
            f"Under 5 held-out examples have class {listed(self.rare)}, which is too few for an "
            "honest interval by class or on a mean over classes."
        ]

    def _saved(self) -> dict[str, Any]:
        """Plain numbers and strings, from which `_loaded` makes the same comparison."""
        fields = dataclasses.asdict(self)
        for key in ("before", "after", "gain"):
            fields[key] = [x.tolist() if isinstance(x, Tensor) else x for x in fields[key].values()]
        return fields

    @classmethod
    def _loaded(cls, saved: dict[str, Any]) -> "Comparison":
        before, after, gain = (
            _estimate(*torch.tensor(saved[key], dtype=torch.float64, device="cpu"))
            for key in ("before", "after", "gain")
        )
        labels, rare = tuple(saved["labels"]), tuple(saved["rare"])
        return cls(before, after, gain, saved["name"], saved["higher_is_better"], labels, rare)


def compare(predictions: Predictions, metric: Metric) -> Comparison:
    """The metric on these predictions. Its standard errors come from resamples of the groups."""
    p, labels = predictions, labels_of(predictions)

    def figures(after: Any, rows: Tensor, target_rows: Tensor) -> Tensor:
        """Before, after and gain, with the outputs of `rows` and the targets of `target_rows`."""
        first, last = (
            metric(take(x, rows), take(p.targets, target_rows)) for x in (p.before, after)
        )
        return torch.stack([first, last, last - first])

    everyone = torch.arange(len(p.groups), device="cpu")
    shapes = {metric.checked(x, p.targets).shape for x in (p.before, p.after)}
    if len(shapes) > 1:
        raise ValueError(
            f"The metric {metric.name} returned vectors of different lengths before and after the "
            "move. Tell it all classes, as with labels= in scikit-learn."
        )
    value = figures(p.after, everyone, everyone)

    def changes(draws: Iterable[tuple[Tensor, Tensor]], after: Any = p.after) -> Tensor:
        """A draw on which the metric fails, or has another length, is left out."""
        found = []
        for draw in draws:
            with contextlib.suppress(Exception):
                found.append(figures(after, *draw).view_as(value) - value)
        return torch.stack(found or [0 * value]).nan_to_num(0.0, 0.0, 0.0)

    resampled = RESAMPLE_SCALE * changes((x, x) for x in resamples(p.groups, _RESAMPLE_PAIRS))
    # A class that happens to have no mistake does not vary between resamples, but it would on
    # new data. The effect of a few more mistakes is therefore added.
    step = changes((rows, everyone) for rows in _with_one_mistake(labels)).abs().amax(0)
    step = torch.stack([step[0], step[1], step[:2].amax(0) * p._has_moved])
    error = ((_WIDENING * resampled).square().mean(0) + _MORE_MISTAKES * step.square()).sqrt()
    margin = _students_quantile(len(p.groups.unique()) - 1) * error
    # A choice by the same examples flatters, and a choice by fewer of them is worse than ours.
    (flattery,) = changes([(everyone, everyone)], p._chosen)
    low, high = value + flattery.clamp(max=0) - margin, value + flattery.clamp(min=0) + margin
    seen = (value + resampled / RESAMPLE_SCALE)[:, :2]
    if labels is not None and not (seen > 1).any():
        high[:2] = high[:2].clamp(max=1)  # It is a share, such as an accuracy.
    if labels is not None and not (seen < 0).any():
        low[:2] = low[:2].clamp(min=0)
    before, after, gain = map(_estimate, value, low, high)
    rare = rare_classes(labels)
    return Comparison(
        before, after, gain, metric.name, metric.higher_is_better, metric.labels, rare
    )


def listed(items: Sequence[object], conjunction: str = "or", most: int = 8) -> str:
    """The items in words, such as "1, 4 or 7"."""
    words = [str(item) for item in items[:most]]
    words += [f"{len(items) - most} more"] * (len(items) > most)
    return f" {conjunction} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _estimate(*parts: Tensor) -> Estimate:
    return Estimate(*(x if x.ndim else float(x) for x in parts))


def _with_one_mistake(labels: Tensor | None) -> Iterator[Tensor]:
    """Row indices by which one example gets the outputs of an example of another class."""
    if labels is None:
        return
    chance = random.Random(0)
    divisions = [
        (column.nonzero()[:, 0].tolist(), (~column).nonzero()[:, 0].tolist())
        for column in labels.T[labels.any(0) & ~labels.all(0)]
    ]
    for members, others in itertools.islice(
        itertools.cycle(divisions), max(_MISTAKES, min(len(divisions), 4 * _MISTAKES))
    ):
        rows = torch.arange(len(labels), device="cpu")
        rows[chance.choice(members)] = chance.choice(others)
        yield rows


def _students_quantile(freedom: int) -> float:
    """The 95% quantile of Student's t, by its expansion around the normal one."""
    z, n = _NORMAL, max(freedom, 1)
    return z + (z**3 + z) / (4 * n) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * n**2)
