"""What the model gave for held-out examples before and after, and random resamples of them."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._data.batches import map_leaves

# A resample counts each group once or twice. A statistic then varies a third as much as between
# independent samples, whose counts have a standard deviation equal to their mean.
RESAMPLE_SCALE = 3.0
_LEAST_EXAMPLES = 5  # Of a class, for an honest interval
_MOST_CLASSES = 2**12  # Larger integers are taken for counts or tokens.


@dataclass(frozen=True, eq=False)
class Predictions:
    """Outputs on trusted examples, each from a model that had not been fitted to that example.

    Attributes:
        rows: Each example's position in `val_data`, or −1 where that cannot be told.
        targets: The targets, as a metric takes them.
        before: The outputs of the model as it was trained.
        after: The outputs after a move that was fitted and chosen without the example's fold.
        groups: A number that examples share if they are copies or have one id in `val_groups`.
        folds: The fold that held the example out.
    """

    rows: Tensor
    targets: Any
    before: Any
    after: Any
    groups: Tensor
    folds: Tensor
    # As `after`, but with the choice between the candidates that all folds made together
    _chosen: Any = field(repr=False)
    _has_moved: bool = field(repr=False)  # If not, the gain is known to be 0.

    def _with(self, before: Any, after: Any, chosen: Any, targets: Any) -> "Predictions":
        return dataclasses.replace(
            self, before=before, after=after, _chosen=chosen, targets=targets
        )


def take(content: Any, index: Tensor) -> Any:
    """These rows of a tensor, or of each tensor in a tuple or a dict."""
    return map_leaves(lambda x: x[index], content)


def resamples(groups: Tensor, pairs: int) -> Iterator[Tensor]:
    """Row indices in which a random half of the groups appears twice, and then the other half.

    Unlike the bootstrap's, they never lack a class, on which many metrics would fail.
    """
    ids, everyone = groups.unique(return_inverse=True)[1], torch.arange(len(groups), device="cpu")
    generator = torch.Generator("cpu").manual_seed(0)
    for _ in range(pairs):
        is_twice = (torch.rand(int(ids.max()) + 1, generator=generator, device="cpu") < 0.5)[ids]
        yield torch.cat([everyone, everyone[is_twice]])
        yield torch.cat([everyone, everyone[~is_twice]])


def labels_of(predictions: Predictions) -> Tensor | None:
    """A table of booleans with a column for each class or tag. None for other targets."""
    outputs, targets = predictions.before, predictions.targets
    if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor) or targets.ndim > 2:
        return None
    columns = targets.reshape(len(targets), -1)
    is_binary = bool(((columns == 0) | (columns == 1)).all())
    if columns.shape[1] > 1:
        return columns.bool() if is_binary else None
    classes = min(outputs[0].numel() if outputs.is_floating_point() else math.inf, _MOST_CLASSES)
    if not is_binary and (columns.is_floating_point() or columns.max() >= classes):
        return None
    return columns == torch.arange(int(columns.max()) + 1, device="cpu")


def rare_classes(labels: Tensor | None) -> tuple[int, ...]:
    """The classes or tags that occur, but too seldom for an interval that rests on them."""
    counts = [] if labels is None else labels.sum(0).tolist()
    return tuple(k for k, count in enumerate(counts) if 0 < count < _LEAST_EXAMPLES)
