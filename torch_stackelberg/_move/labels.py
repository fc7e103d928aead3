"""Counts the classes or tags in a set, and finds those that the trusted set lacks."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._data.batches import Batch
from .._data.transfer import to_cpu
from .._model.criteria import Criterion, along_outputs
from .._objective.logits import Logits
from .._objective.set_loss import SetLoss
from .._objective.validation import ValidationLoss
from .output_layer import matrices_of

_MOST_OUTPUTS = 2**18  # Per example. Beyond that they are a vocabulary, most of which is absent.
_MANY = 8  # Where a typical class has more examples than this, a single one says nothing either.


@dataclass(frozen=True)
class Labels:
    """The labels that one criterion got.

    Attributes:
        counts: For each class or tag, on the CPU and in a shape that broadcasts to the outputs.
        total: The number of labels, of which each is a class or a set of tags.
        device: That of the outputs.
    """

    counts: Tensor
    total: float
    has_tags: bool
    device: str

    @property
    def shares(self) -> Tensor:
        return self.counts.flatten().float() / max(self.total, 1)

    @property
    def absent(self) -> Tensor:
        return self.counts <= int(self.counts.float().mean() > _MANY)


@dataclass(frozen=True)
class LabelCounter:
    """Its results are by the criterion's position in the loss.

    An axis holds classes or tags only if one of the last `layers` has as many outputs. Otherwise
    it holds candidates or positions, which have no identity of their own.
    """

    layers: list[nn.Module]
    logits: Logits | None

    def in_trusted_set(
        self, data: ValidationLoss, places: Sequence[int], enough: int
    ) -> dict[int, Labels]:
        """It stops after `enough` examples if those show every class."""
        found: dict[int, Labels] = {}
        first, second = sorted((data.units(data.pass_size), data.units(enough * data.share)))
        for a, b in itertools.pairwise((0, first, second, len(places))):
            found = self.count(data, data.read(places[a:b], data.pass_size), found)
            if not found or (a and all(x.counts.min() > 1 for x in found.values())):
                break
        return found

    def count(
        self, data: SetLoss, batches: Iterable[Batch], earlier: dict[int, Labels]
    ) -> dict[int, Labels]:
        """The labels in all ranks' batches, added to `earlier` ones."""
        by_batch = data.map(functools.partial(self._count_in, data), data.on_device(batches))
        mine = [entry for entries in by_batch for entry in entries]
        numbers = iter(to_cpu([x for _, counts, total, _ in mine for x in (counts, total)]))
        arrived = [
            (k, Labels(next(numbers), float(next(numbers)), has_tags, str(counts.device)))
            for k, counts, _, has_tags in mine
        ]
        found = dict(earlier)
        everyone = data.ranks.gather(arrived)
        devices = {k: labels.device for k, labels in [*earlier.items(), *arrived]}
        for k, new in itertools.chain.from_iterable(everyone):
            counts, total = new.counts, new.total
            if (old := found.get(k)) is not None:
                if old.counts.shape != counts.shape:
                    continue
                counts, total = counts + old.counts, total + old.total
            device = devices.get(k, str(data.model.devices[0]))
            found[k] = Labels(counts, total, new.has_tags, device)
        return found

    def _count_in(self, data: SetLoss, batch: Batch) -> list[tuple[int, Tensor, Tensor, bool]]:
        if self.logits is None:
            criteria = data.evaluator.measure_examples(batch)[1]
        else:
            criteria = [self.logits.criterion(data.evaluator, batch)]
        widths, found = _output_widths(self.layers, len(criteria)), []
        for k, c in enumerate(criteria):
            if _is_small(c, batch) and (counts := _count_labels(c, widths)) is not None:
                tagged = counts.new_full((), c.outputs.numel() // counts.numel())
                found.append((k, counts, tagged if c.has_tags else counts.sum(), c.has_tags))
        return [(k, a.as_subclass(Tensor), b.as_subclass(Tensor), c) for k, a, b, c in found]


def absent_masks(found: dict[int, Labels]) -> dict[int, Tensor]:
    """A mask on the model's device for each criterion that lacks some classes or tags."""
    lacking = {k: x for k, x in found.items() if x.counts.numel() > 1 and x.absent.any()}
    return {k: x.absent.to(x.device) for k, x in lacking.items()}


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
    like = max((x for x in shapes if x is not None), key=lambda x: x.numel() > 1, default=None)
    if like is None:
        return None
    targets = criterion.dense_targets()
    is_label = targets > 0.5
    if criterion.has_classes:
        is_label = (targets == targets.amax(1, keepdim=True)) & (targets > 0)
    return is_label.sum([k for k, size in enumerate(like.shape) if size == 1], keepdim=True)
