"""What the trusted set is like, with early warnings if cross-validation would mislead."""

import time
from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor

from .._data.datasets import Examples
from .._data.randomness import CPU
from .._data.similarity import column_features, have_equal_means, input_keys, input_moments
from .._objective.groups import Groups
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .._warnings import warn

_LEAST_EXAMPLES = 8  # Two to hold out in each fold
_MOST_CHECKED, _SAMPLED = 2**11, 32  # Of a larger set than the first, a sample is checked.
_COMPARED = 256  # The examples of each set that show whether the two differ
# Reading a Dataset can be slow. So a large one is sampled, and a huge one is not searched.
_MOST_READ, _MOST_SECONDS = 2**22, 2.0
_LISTED = 10  # The rows that a warning names
_SCALED = 128  # The examples of each set that show its scale
# Trusted inputs are on another scale if their typical size is so many times beyond that of nearly
# all training inputs. The shifts of the benchmark's real sets reach a factor of 1.5.
_FAR = 2.0
_LEAST_WINDOWS = 30  # With fewer that fit side by side, even held-out blocks can mislead.


def can_cross_validate(groups: Groups) -> bool:
    return sum(groups.sizes.values()) >= _LEAST_EXAMPLES and len(groups.sizes) > 1


def check_trusted_set(val: ValidationLoss, train: TrainingLoss | None) -> bool:
    """Warn of what is wrong with the set. Returns whether a move can be made at all."""
    groups = Groups.find(val, _checked_places(val))
    if not can_cross_validate(groups):
        warn(
            "The leader will not move the weights, since it cannot cross-validate: "
            f"{_why_not(val, groups)}; or pass a target, which needs no cross-validation."
        )
        return False
    if groups.has_loose_copies:
        warn(
            "Most examples of val_data lie in a few tight clusters. If a cluster is one subject, "
            "such as a patient, held_out_loss will be too low and the move may overfit. Pass "
            "val_groups, with one id per example. If all are independent, give each its own id."
        )
    if groups.separate_windows < _LEAST_WINDOWS and val.count <= _MOST_CHECKED:
        rows = sorted(sum(val.ranks.gather(val.data.rows(list(groups.overlapped))), []))
        warn(
            f"In val_data, {_listed(rows)} overlap like sliding windows, so the set holds only "
            f"about {groups.separate_windows:.0f} separate examples. They are held out in blocks, "
            "but so few may not stand for later data: the move may overfit, and the report may "
            "flatter it. Trust a longer series, or several."
        )
    if train is not None:
        _warn_of_overlap(val, train)
        _warn_of_scale(val, train)
    return True


def resembles_training_set(val: ValidationLoss, train: TrainingLoss, most: int) -> bool:
    """Whether no column of the batches, inputs or labels, tells the two sets apart.

    It does not ask the model, whose overfitting would make any new examples look different.
    """
    count = min(most, _COMPARED) / val.ranks.size
    mine = [column_features(loss.data, loss.sample(count, 0)) for loss in (val, train)]
    sets = [[x for x in by_rank if x] for by_rank in zip(*val.ranks.gather(mine), strict=True)]
    if not all(sets) or len({len(columns) for by_rank in sets for columns in by_rank}) > 1:
        return False
    joined = (map(torch.cat, zip(*by_rank, strict=True)) for by_rank in sets)
    return val.ranks.all(all(map(have_equal_means, *joined)))


def _checked_places(val: ValidationLoss) -> list[int]:
    if val.count <= _MOST_CHECKED:
        return list(val.places)
    return val.sample(max(_SAMPLED, 4 * val.unit_size), 0)


def _why_not(val: ValidationLoss, groups: Groups) -> str:
    if (examples := sum(groups.sizes.values())) < _LEAST_EXAMPLES:
        return (
            f"val_data has only {examples:.0f} distinct examples. Pass at least {_LEAST_EXAMPLES}"
        )
    if val.source.groups is not None:
        return "val_groups ties all of val_data together. Pass examples of several groups"
    return "val_data is one batch, whose loss changes if it is divided. Pass several batches"


def _warn_of_overlap(val: ValidationLoss, train: TrainingLoss) -> None:
    mine = [
        (val.data.rows([p])[k], key) for key, p, k in input_keys(val.data, _checked_places(val))
    ]
    keys, source = sorted(sum(val.ranks.gather(mine), [])), train.source
    found: dict[int, list[int]] = {key: [] for _, key in keys}
    sample = source.sample(2**18, 0) if keys and source.units <= _MOST_READ else []
    seen, deadline = 0, time.monotonic() + _MOST_SECONDS
    for key, place, _ in input_keys(source, sample):
        if time.monotonic() > deadline:
            break
        found.get(key, []).append(place)
        seen += 1
    is_exact = val.ranks.all(source.is_complete and seen >= source.examples())
    parts = val.ranks.gather(found)
    if shared := [row for row, key in keys if any(part[key] for part in parts)]:
        where = f"{_listed(shared)} of val_data"
        if isinstance(source, Examples) and any(found.values()):
            rows = source.rows([place for places in found.values() for place in places])
            where += f", and {_listed(sorted(rows))} of train_data"
        warn(
            f"{'' if is_exact and len(keys) == val.count else 'At least '}{len(shared)} of the "
            f"{val.count} examples of val_data have inputs that are also in train_data: {where}. "
            "Training fits them, so the held-out figures may be too good and the move too short. "
            "If you corrected labels in place, remove those rows from the training set and keep "
            "them in val_data alone."
        )


def _warn_of_scale(val: ValidationLoss, train: TrainingLoss) -> None:
    """Warn if a typical trusted input is far larger, or far flatter, than the training inputs."""
    count = _SCALED / val.ranks.size
    mine = [input_moments(loss.data, loss.sample(count, 0)) for loss in (val, train)]
    sets = [list(chain(*by_rank)) for by_rank in zip(*val.ranks.gather(mine), strict=True)]
    if not all(sets):
        return
    trusted, training = (torch.tensor(rows, dtype=torch.float64, device=CPU) for rows in sets)

    def distances(moments: Tensor, origin: Tensor) -> Tensor:
        return ((moments[:, 0] - origin[:, 0].median()).square() + moments[:, 1]).sqrt()

    small, large = distances(training, training).quantile(training.new_tensor([0.05, 0.95]))
    is_far = distances(trusted, training).median() > _FAR * large > 0
    if is_far or _FAR * distances(trusted, trusted).median() < small:
        own, other = (
            f"{x[:, 0].median():.3g} ± {distances(x, x).median():.3g}" for x in (trusted, training)
        )
        warn(
            "The inputs of val_data lie far outside those of train_data, in level or in scale: "
            f"their values are typically {own}, against {other}. The move will fit the model to "
            "them. Unless new data looks the same, give both sets the same normalisation."
        )


def _listed(rows: Sequence[int]) -> str:
    more = f" and {len(rows) - _LISTED} more" if len(rows) > _LISTED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_LISTED]))}{more}"
