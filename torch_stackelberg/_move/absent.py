"""Finds the classes and tags of which the trusted set has no example, or next to none."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._data.batches import Batch
from .._data.transfer import to_cpu
from .._model.criteria import Criterion
from .._objective.logits import Logits
from .._objective.validation import ValidationLoss
from .output_layer import along_outputs, matrices_of

_MOST_OUTPUTS = 2**18  # Per example. Beyond that they are a vocabulary, most of which is absent.
_MANY = 8  # Where a typical class has more examples than this, a single one says nothing either.


def find_absent(
    data: ValidationLoss, places: Sequence[int], layers: list[nn.Module], logits: Logits | None
) -> dict[int, Tensor]:
    """A mask for each criterion that lacks some, by the criterion's position in the loss.

    An axis holds classes or tags only if one of the last `layers` has as many outputs. Otherwise
    it holds candidates or positions, which have no identity of their own.
    """
    devices: dict[int, torch.device] = {}

    def count_in(batch: Batch) -> dict[int, Tensor]:
        if logits is None:
            criteria = data.evaluator.measure_examples(batch)[1]
        else:
            criteria = [logits.criterion(data.evaluator, batch)]
        widths = _output_widths(layers, len(criteria))
        devices.update((k, criterion.outputs.device) for k, criterion in enumerate(criteria))
        small = (pair for pair in enumerate(criteria) if _is_small(pair[1], batch))
        return {k: found for k, c in small if (found := _count_labels(c, widths)) is not None}

    shown: dict[int, Tensor] = {}
    first = data.units(data.pass_size)
    for part in (places[:first], places[first:]):  # The first batch often shows everything.
        found = data.map(count_in, data.on_device(data.read(part, data.pass_size)))
        pairs = [pair for by_position in found for pair in by_position.items()]
        mine = list(
            zip([k for k, _ in pairs], to_cpu([counts for _, counts in pairs]), strict=True)
        )
        for k, counts in (pair for theirs in data.ranks.gather(mine) for pair in theirs):
            if shown.setdefault(k, torch.zeros_like(counts)).shape == counts.shape:
                shown[k] = shown[k] + counts
        if all(counts.min() > 1 for counts in shown.values()):
            break
    default = data.model.devices[0]
    masks = {k: counts <= int(counts.float().mean() > _MANY) for k, counts in shown.items()}
    return {k: mask.to(devices.get(k, default)) for k, mask in masks.items() if mask.any()}


def lacks_many(absent: Tensor) -> bool:
    return bool(absent.float().mean() > 0.25)


def _output_widths(layers: list[nn.Module], heads: int) -> list[int]:
    """A module that holds others ends after them, but its own matrix need not be a head."""
    innermost = [layer for layer in layers if next(layer.children(), None) is None]
    return [len(p) for x in layers if x not in innermost[heads:] for p in matrices_of(x)]


def _is_small(criterion: Criterion, batch: Batch) -> bool:
    is_categorical = criterion.has_classes or criterion.has_tags
    return is_categorical and criterion.outputs.numel() <= _MOST_OUTPUTS * batch.size


def _count_labels(criterion: Criterion, widths: list[int]) -> Tensor | None:
    """How often each class is the likeliest label, or each tag is set."""
    shapes = (along_outputs(torch.empty(width, device="meta"), criterion) for width in widths)
    if (like := next((x for x in shapes if x is not None and x.numel() > 1), None)) is None:
        return None
    targets = criterion.dense_targets()
    is_label = targets > 0.5
    if criterion.has_classes:
        is_label = (targets == targets.amax(1, keepdim=True)) & (targets > 0)
    return is_label.sum([k for k, size in enumerate(like.shape) if size == 1], keepdim=True)
