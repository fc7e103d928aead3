"""What a report measures unasked: a classifier's accuracy, and a figure by class or output."""

import functools
from typing import Any

import torch
from torch import Tensor

from .comparison import Comparison, compare
from .metric import Metric
from .predictions import Predictions

_MOST_OUTPUTS = 256  # More are a vocabulary or an image, of which a list would say nothing.


def default_comparisons(p: Predictions, classes: int, has_tags: bool) -> dict[str, Comparison]:
    """Those of "accuracy" and "parts" that suit the predictions.

    Args:
        classes: The number of classes or tags, or 0 if the model gives other outputs.
    """
    if not (isinstance(p.before, Tensor) and isinstance(p.targets, Tensor)):
        return {}
    if classes and not has_tags:
        return _for_classes(p, classes)
    if p.before.numel() == p.targets.numel() == len(p.rows):
        p = p._with(*(x.flatten() for x in (p.before, p.after, p._chosen, p.targets)))
    if p.before.shape != p.targets.shape:
        return {}
    has_columns = p.targets.ndim == 2 and 1 < p.targets.shape[1] <= _MOST_OUTPUTS
    if not has_tags:
        error = named(_error, "mean absolute error of output", higher_is_better=False)
        return {"parts": compare(p, error)} if has_columns and p.targets.isfinite().any() else {}
    threshold = 0.5 if p.before.min() >= 0 and p.before.max() <= 1 else 0.0
    before, after, chosen = ((x > threshold).long() for x in (p.before, p.after, p._chosen))
    tags = p._with(before, after, chosen, (p.targets > 0.5).long())
    if classes == 1:
        return _for_guesses(tags, 2)
    is_defined = has_columns and tags.targets.any()
    return {"parts": compare(tags, named(_f1, "F1 of tag"))} if is_defined else {}


def _for_classes(p: Predictions, classes: int) -> dict[str, Comparison]:
    shape = p.before.shape
    axis = -1 if shape[-1] == classes else 1
    if len(shape) < 2 or shape[axis] != classes:
        return {}
    targets = p.targets.argmax(axis) if p.targets.shape == shape else p.targets.long()
    before, after, chosen = (x.argmax(axis) for x in (p.before, p.after, p._chosen))
    is_label = (targets >= 0) & (targets < classes)
    if before.shape != targets.shape or not is_label.any():
        return {}
    return _for_guesses(p._with(before, after, chosen, targets.where(is_label, -1)), classes)


def _for_guesses(guesses: Predictions, classes: int) -> dict[str, Comparison]:
    found = {"accuracy": compare(guesses, named(_accuracy, "accuracy"))}
    if classes <= _MOST_OUTPUTS:
        recall = functools.partial(_recall, classes)
        found["parts"] = compare(guesses, named(recall, "recall of class"))
    return found


def named(function: Any, name: str, higher_is_better: bool = True) -> Metric:
    metric = Metric(function)
    metric.name, metric.higher_is_better = name, higher_is_better
    return metric


def _accuracy(guesses: Tensor, targets: Tensor) -> Tensor:
    return (guesses == targets).sum().double() / (targets >= 0).sum()


def _recall(classes: int, guesses: Tensor, targets: Tensor) -> Tensor:
    right, labels = targets[guesses == targets], targets[targets >= 0]
    return right.bincount(minlength=classes).double() / labels.bincount(minlength=classes)


def _f1(guesses: Tensor, targets: Tensor) -> Tensor:
    return 2 * (guesses & targets).sum(0).double() / (guesses.sum(0) + targets.sum(0))


def _error(outputs: Tensor, targets: Tensor) -> Tensor:
    return torch.nanmean((outputs - targets).abs().double(), 0)
