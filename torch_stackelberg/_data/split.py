"""Two data sets from one."""

import collections
import itertools
import statistics
from collections.abc import Sequence, Sized
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from .._checks import check_finite
from .groups import ids_of


def split(
    data: Any,
    val_fraction: float = 0.2,
    *,
    replacement: bool = False,
    stratify: Sequence[Any] | Tensor | None = None,
    groups: Sequence[Any] | Tensor | None = None,
    seed: int = 0,
) -> tuple[Any, Any]:
    """Divide `data` into a training set and a validation set that have no example in common.

    Args:
        data: A Dataset with a length, which gives two `Subset`s, or a tuple of tensors with one
            row per example, which gives two such tuples.
        val_fraction: The share of the examples that is set aside for validation.
        replacement: Whether each set is then a bootstrap sample of its own share, of equal size.
        stratify: One label per example. Every label is divided in the same proportion.
        groups: One id per example, such as its patient. A group stays on one side, so the share
            is met only as closely as whole groups allow. With `stratify`, a group counts under
            its most frequent label.
        seed: The same seed gives the same sets. The global generator is not used.
    """
    check_finite("val_fraction", val_fraction)
    if not 0 < val_fraction < 1:
        raise ValueError(f"val_fraction={val_fraction} is out of range. Pass a number in (0, 1).")
    count = _count(data)
    generator = torch.Generator("cpu").manual_seed(seed)

    def shuffled(rows: Tensor) -> Tensor:
        return rows[torch.randperm(len(rows), generator=generator, device="cpu")]

    def drawn(rows: Tensor) -> Tensor:
        if not replacement or not len(rows):
            return rows
        return rows[torch.randint(len(rows), (len(rows),), generator=generator, device="cpu")]

    members = _members(groups, count)
    labels = [0] * count if stratify is None else ids_of(stratify, "stratify", count, "label")
    strata = collections.defaultdict(list)
    for rows in members:
        strata[statistics.mode(labels[row] for row in rows)].append(rows)

    train, val = [], []
    wanted = min(max(round(val_fraction * count), 1), count - 1)
    seen = taken = 0
    for stratum in strata.values():
        stratum = [stratum[k] for k in shuffled(torch.arange(len(stratum), device="cpu")).tolist()]
        ends = [0, *itertools.accumulate(map(len, stratum))]
        seen += ends[-1]
        goal = round(wanted * seen / count) - taken  # Rounding errors do not add up this way.
        is_last = seen == count
        # The last stratum must not leave either side empty.
        cuts = [end for end in ends if not is_last or 0 < taken + end < count]
        share = min(cuts, key=lambda end: abs(end - goal))
        taken += share
        order = torch.tensor([row for rows in stratum for row in rows], device="cpu")
        train.append(drawn(order[share:]))
        val.append(drawn(order[:share]))
    return _select(data, shuffled(torch.cat(train))), _select(data, shuffled(torch.cat(val)))


def _count(data: Any) -> int:
    if isinstance(data, Dataset) and isinstance(data, Sized):
        lengths = {len(data)}
    elif isinstance(data, (tuple, list)) and all(isinstance(t, Tensor) and t.ndim for t in data):
        lengths = {len(tensor) for tensor in data}
    else:
        raise TypeError(
            f"data is a {type(data).__name__}. Pass a Dataset with a length, or a tuple of tensors."
        )
    if len(lengths) != 1 or min(lengths) < 2:
        raise ValueError(
            f"data has lengths {sorted(lengths)}. Pass at least 2 examples, and the same number of "
            "rows in every tensor."
        )
    return min(lengths)


def _members(groups: Any, count: int) -> list[list[int]]:
    """The rows of each group. Without groups, every row is one."""
    rows = collections.defaultdict(list)
    for row, group in enumerate(
        range(count) if groups is None else ids_of(groups, "groups", count)
    ):
        rows[group].append(row)
    if len(rows) < 2:
        raise ValueError("groups holds only one id, and a group is never divided. Pass 2 or more.")
    return list(rows.values())


def _select(data: Any, rows: Tensor) -> Any:
    if isinstance(data, Dataset):
        return Subset(data, rows.tolist())
    return tuple(tensor[rows] for tensor in data)
