"""Two data sets from one."""

from collections.abc import Sequence, Sized
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from ._checks import check_finite


def split(
    data: Any,
    val_fraction: float = 0.2,
    *,
    replacement: bool = False,
    stratify: Sequence[Any] | Tensor | None = None,
    seed: int = 0,
) -> tuple[Any, Any]:
    """Divide `data` into a training set and a validation set that have no example in common.

    Args:
        data: A Dataset with a length, which gives two `Subset`s, or a tuple of tensors with one
            row per example, which gives two such tuples.
        val_fraction: The share of the examples that is set aside for validation.
        replacement: Whether each set is then a bootstrap sample of its own share, of equal size.
        stratify: One label per example. Every label is divided in the same proportion.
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

    train, val = [], []
    wanted = min(max(round(val_fraction * count), 1), count - 1)
    seen = taken = 0
    for rows in _strata(stratify, count):
        seen += len(rows)
        share = round(wanted * seen / count) - taken  # Rounding errors do not add up this way.
        taken += share
        rows = shuffled(rows)
        train.append(drawn(rows[share:]))
        val.append(drawn(rows[:share]))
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


def _strata(labels: Any, count: int) -> list[Tensor]:
    if labels is None:
        return [torch.arange(count, device="cpu")]
    if not isinstance(labels, Sized) or len(labels) != count or getattr(labels, "ndim", 1) != 1:
        raise ValueError(f"stratify must hold one label for each of the {count} examples.")
    rows: dict[Any, list[int]] = {}
    for row, label in enumerate(labels):  # type: ignore[arg-type,var-annotated]
        rows.setdefault(label.item() if hasattr(label, "item") else label, []).append(row)
    return [torch.tensor(stratum, device="cpu") for stratum in rows.values()]


def _select(data: Any, rows: Tensor) -> Any:
    if isinstance(data, Dataset):
        return Subset(data, rows.tolist())
    return tuple(tensor[rows] for tensor in data)
