"""Finds the trusted rows that must not decide the move: broken ones, and a few extreme ones."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._data.batches import Batch, is_dense, leaves
from .._data.inputs import read_unpadded
from .._data.transfer import to_cpu
from .._memory import is_out_of_memory
from .._objective.set_loss import SetLoss
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .._report.comparison import listed
from .._warnings import warn

_COLUMNS = 32  # Of a wider tensor, only a row's least and greatest value are looked at.
_TRAINING_ROWS = 512  # So many show which values are usual.
_TAIL = 0.15  # The share of the trusted rows that may be extreme on either side
_EXTREME_LOSS = 10.0  # Times the highest loss of the rows with usual values


@dataclass(frozen=True)
class Screening:
    """This rank's sound places, and a sentence on each kind of row that was left out."""

    places: list[int]
    remarks: list[str]


def screen(
    val: ValidationLoss, train: TrainingLoss | None, places: list[int], *, is_early: bool
) -> Screening:
    """Warn of the rows that are left out. If it `is_early`, a broken row raises an error instead.

    A row is broken if its loss raises or is not finite. It is extreme if it holds a value far
    outside the usual range and also has a far higher loss than any row that does not.
    """
    unusual, errors = _with_unusual_values(val, train, places), list[Exception]()
    runs = list(val.runs([place for place in places if place not in unusual], val.pass_size))
    losses = _highest_losses(val, runs, errors)
    alone = sorted(unusual) + [
        p for run, x in zip(runs, losses, strict=True) if math.isnan(x) for p in run
    ]
    own = dict(zip(alone, _highest_losses(val, [[p] for p in alone], errors), strict=True))
    losses += [x for place, x in own.items() if place not in unusual]
    usual = [x for theirs in val.ranks.gather(losses) for x in theirs if not math.isnan(x)]
    bound = _EXTREME_LOSS * max(map(abs, usual), default=math.inf)
    broken = {place for place, x in own.items() if math.isnan(x)}
    extreme = {place for place in unusual if own[place] > bound}

    remarks, advice = [], "Correct or remove such rows."
    lost, everyone = val.ranks.total(len(broken), len(places))
    cause = next(filter(None, val.ranks.gather(repr(errors[-1]) if errors else "")), "")
    if lost > everyone / 2 and not cause:
        val.checked(math.nan)  # The fault is more likely the model's.
    if lost:
        fault = f"fails with {cause}" if cause else "is not finite"
        fault = f"The validation loss {fault} on {_rows(val, broken)} of {val.name}"
        if is_early or lost > everyone / 2:
            raise ValueError(f"{fault}. {advice}") from next(reversed(errors), None)
        remarks.append(f"{fault}, which the move and its figures leave out.")
    if val.ranks.any(extreme):
        remarks.append(
            f"The move and its figures leave out {_rows(val, extreme)} of {val.name}, for values "
            f"far outside the usual range and a loss over {_EXTREME_LOSS:.0f} times that of any "
            "other row, as a code for a missing value would give."
        )
    for remark in remarks:
        warn(f"{remark} {advice}")
    return Screening([p for p in places if p not in broken and p not in extreme], remarks)


def _highest_losses(
    val: ValidationLoss, runs: list[list[int]], errors: list[Exception]
) -> list[float]:
    """The highest loss of an example in each run of places, or NaN if one is broken."""
    owners, highest = list[int](), [-math.inf] * len(runs)

    def note(error: Exception) -> None:
        if is_out_of_memory(error):
            raise error
        errors[:] = [error]

    def batches() -> Iterator[Batch]:
        for k, run in enumerate(runs):
            try:
                found = val.data.read(run, k)
            except Exception as error:
                note(error)
                highest[k], found = math.nan, []
            owners.extend([k] * len(found))
            yield from found

    def measure(batch: Batch) -> Tensor:
        try:
            weights, losses = val.measure_examples(batch)[0].as_subclass(Tensor).T
        except Exception as error:
            if val.model.sharded:  # The other ranks cannot go on without this pass.
                raise
            note(error)
            return torch.full((), math.nan, device=val.model.devices[0])
        return (losses / weights).where(weights > 1e-12, 0 * losses).max()

    found = to_cpu(val.map(measure, val.on_device(batches())))
    for k, loss in zip(owners, map(float, found), strict=True):
        highest[k] = max(highest[k], loss) if math.isfinite(loss) else math.nan
    return [0.0 if x == -math.inf else x for x in highest]


def _with_unusual_values(
    val: ValidationLoss, train: TrainingLoss | None, places: list[int]
) -> set[int]:
    """The places with a real number that lies outside the usual range by more than its width."""
    mine = _values(val, places)
    known = [] if train is None else _values(train, train.sample(_TRAINING_ROWS * train.share, 0))
    everyone = val.ranks.gather((mine, known))
    trusted, training = ([x for theirs in everyone for x in theirs[k]] for k in (0, 1))
    if not trusted or len({x.shape[1] for x in trusted}) > 1:
        return set()
    table = torch.cat(trusted)
    low, high = table.nanquantile(table.new_tensor([_TAIL, 1 - _TAIL]), 0)
    training = [x for x in training if x.shape[1] == table.shape[1]]
    for values in training:
        low = low.fmin(values.nan_to_num(math.inf).amin(0))
        high = high.fmax(values.nan_to_num(-math.inf).amax(0))
    reach = (high - low) * (1 if training else 3)  # Without those, the range lacks its tails.
    own = torch.cat([table[:0], *mine])
    is_far = ((own < low - reach) | (own > high + reach)) & (reach > 0)
    return {place for place, x in zip(places, is_far.any(1).tolist(), strict=False) if x}


def _values(data: SetLoss, places: Sequence[int]) -> list[Tensor]:
    """Tables with a row for each unit, which holds its real numbers or their extremes."""
    tables = []
    for units, batch in read_unpadded(data.data, places):
        columns = [torch.empty(len(units), 0, device="cpu")]
        for leaf in leaves(batch.content):
            if is_dense(leaf) and leaf.is_floating_point() and leaf.numel():
                x = leaf.detach().as_subclass(Tensor).reshape(len(units), -1).float()
                narrow = x if x.shape[1] <= _COLUMNS else x[:, :0]
                narrow = F.pad(narrow, (0, _COLUMNS - narrow.shape[1]), value=math.nan)
                columns.append(torch.cat([*x.aminmax(dim=1, keepdim=True), narrow], 1).cpu())
        tables.append(torch.cat(columns, 1))
    return [table for table in tables if table.numel()]


def _rows(val: ValidationLoss, places: set[int]) -> str:
    rows = sorted(sum(val.ranks.gather(val.data.rows(sorted(places))), []))
    return f"row{'s' * (len(rows) > 1)} {listed(rows, 'and', 20)}"
