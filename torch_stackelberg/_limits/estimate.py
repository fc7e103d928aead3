"""The rise of a loss over some examples, with an error that allows for skew."""

import collections
import heapq
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch

from .._data.batches import Batch
from .._objective.validation import ValidationLoss
from .._report.limit import MARGIN


class Row(NamedTuple):
    """An example, or a batch if the loss does not show its examples."""

    group: Hashable  # Rows of one group are not independent.
    weight: float
    loss: float  # Times the weight
    first_loss: float = 0.0  # The same for the starting model


def measure_rows(
    data: ValidationLoss, batches: list[Batch], groups: Sequence[int] = ()
) -> list[Row]:
    """The rows of all ranks. `groups` is used if it has an entry for each of this rank's."""
    found = data.map(lambda batch: data.measure_examples(batch)[0], batches)
    mine = torch.cat(found).tolist() if found else []
    names = groups if len(groups) == len(mine) else [None] * len(mine)
    everyone = data.ranks.gather(list(zip(names, mine, strict=True)))
    return [Row(name, *numbers) for theirs in everyone for name, numbers in theirs]


def estimate(rows: Sequence[Row]) -> tuple[float, float]:
    """The rise and its error. Both are NaN if no row has any weight.

    A few examples carry most of a rise, and a sample that misses them has a low mean and a low
    spread at once. So `MARGIN` errors are that many standard errors, plus what the mean would gain
    from one more group like the two worst. The worst alone may be a freak, which the mean and the
    standard error already overstate.
    """
    if not (total := sum(row.weight for row in rows)):
        return math.nan, math.nan
    mean = sum(row.loss - row.first_loss for row in rows) / total
    deviations: dict[Hashable, float] = collections.defaultdict(float)
    for k, (group, weight, loss, first_loss) in enumerate(rows):
        deviations[(k,) if group is None else group] += (loss - first_loss - mean * weight) / total
    count = len(deviations)
    error = math.hypot(*deviations.values()) * math.sqrt(count / max(count - 1, 1))
    bad = sum(heapq.nlargest(2, deviations.values())) / 2
    return mean, error + bad * count / (count + 1) / MARGIN
