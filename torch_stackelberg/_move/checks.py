"""What the trusted set is like, with early warnings if cross-validation would mislead."""

import torch

from .._data.similarity import column_features, count_shared_inputs, have_equal_means
from .._objective.groups import Groups
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .._warnings import warn

_LEAST_EXAMPLES = 8  # Two to hold out in each fold
_MOST_CHECKED, _SAMPLED = 2**11, 32  # Of a larger set than the first, a sample is checked.
_COMPARED = 256  # The examples of each set that show whether the two differ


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
    if train is not None:
        _warn_of_overlap(val, train)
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


def try_every_example(val: ValidationLoss) -> None:
    """One faulty example would otherwise show only at the end of the run."""
    if val.count <= _MOST_CHECKED:
        val.checked(val.value())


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
    places = _checked_places(val)
    mine, is_exact = count_shared_inputs(val.data, places, train.source)
    shared, checked = val.ranks.total(mine, len(places) * val.unit_size)
    is_exact = val.ranks.all(is_exact) and val.count <= _MOST_CHECKED
    if shared:
        count = f"{shared:.0f}" if is_exact else f"About {shared * val.count / checked:.0f}"
        warn(
            f"{count} of the {val.count} examples of val_data have inputs that are also in "
            "train_data. Training fits them, so held_out_loss will be too low and the move may be "
            "too short. If you corrected labels in place, remove those rows from the training set "
            "and keep them in val_data alone."
        )
