"""Turns a table of held-out results into what the report says of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager

from torch import Tensor

from .._objective.validation import ValidationLoss
from .._report.comparison import Comparison, compare
from .._report.defaults import default_comparisons, named
from .._report.evidence import Evidence
from .._report.metric import Metric
from .._report.predictions import Predictions
from .._warnings import warn
from .evaluation import Evaluation, held_out_parts
from .labels import LabelCounter, Labels
from .measures import NOT_FOUND, Measures
from .output_layer import last_layers
from .remarks import on_absent_labels, on_label_shares
from .search import Search
from .table import Choice, losses_of, predictions_of

_TRAINING_LABELS, _MOST_DRAWS = 512, 16  # They show the training set's class shares.
_NO_GRADIENT = (
    "the gradient of the loss on val_data is 0 or not finite (for missing targets, mask them "
    "before you subtract)"
)


def summarise(
    search: Search, choices: list[Choice], measures: Measures, remarks: Sequence[str]
) -> Evidence:
    parts, chosen, remarks = search.parts, choices[-1], list(remarks)
    by_fold = choices if chosen.has_moved else [chosen] * len(choices)
    predictions = None if search.why_not_kept else predictions_of(parts, by_fold, chosen)
    why_not = search.why_not_kept or NOT_FOUND
    labels, metric = search.labels.get(0), measures.metric

    comparisons, failures = _comparisons(predictions, why_not, metric, labels)
    comparisons["loss"] = _compare_losses(losses_of(parts, by_fold, chosen), *search.to_own_batches)
    remarks += failures

    no_move = ""
    if not chosen.has_moved:
        no_move = "held-out examples found none better than the model as it was trained"
        no_move = no_move if search.descent.can_descend else f"it could not: {_NO_GRADIENT}"
    elif not search.descent.can_descend:
        remarks.append(f"The leader could only scale and shift the outputs, since {_NO_GRADIENT}.")
    if chosen.shift is not None:
        remarks.append("The thresholds were shifted towards rare labels, as the metric favours.")
    if labels is not None and labels.counts.numel() > 1:
        remarks += on_absent_labels(labels)
    if labels is not None and any(chosen.weights[1:]):
        remarks += on_label_shares(labels, _training_labels(search))
    examples = sum(len(part.rows) for part in parts)
    return Evidence(
        no_move, examples, comparisons, tuple(remarks), True, predictions, why_not, metric
    )


def compare_with_start(
    data: ValidationLoss,
    places: Sequence[int],
    group_of: Mapping[int, int],
    start: Callable[[], AbstractContextManager[None]],
    measures: Measures,
) -> Evidence:
    """The same table with two candidates: the model within `start`, and the present one."""
    trial = data.trial_batches()
    why_not, layers = measures.why_not_kept(data, trial), last_layers(data, trial)
    evaluate = Evaluation(data, False, not why_not, measures.predict)
    with start():
        batches, parts = held_out_parts(evaluate, group_of, 0, places)
    for part, result in zip(parts, evaluate(batches), strict=True):
        part.results.append(result)
    present = Choice([0.0, 1.0], [0.0, 1.0])
    predictions = None if why_not else predictions_of(parts, [present], present)
    labels = LabelCounter(layers, None).count(data, trial, {}).get(0)
    why_not = why_not or NOT_FOUND
    comparisons, remarks = _comparisons(predictions, why_not, measures.metric, labels)
    comparisons["loss"] = _compare_losses(losses_of(parts, [present], present))
    examples, metric = sum(len(part.rows) for part in parts), measures.metric
    return Evidence("", examples, comparisons, tuple(remarks), False, predictions, why_not, metric)


def _comparisons(
    predictions: Predictions | None, why_not: str, metric: Metric | None, labels: Labels | None
) -> tuple[dict[str, Comparison], list[str]]:
    """Those that need the outputs, and a remark if the metric has failed, which is no error."""
    found, remarks = dict[str, Comparison](), []
    if metric is not None:
        try:
            if predictions is None:
                raise ValueError(f"The metric needs the held-out outputs, but {why_not}.")
            found["metric"] = compare(predictions, metric)
        except ValueError as error:
            remarks.append(str(error))
            if not metric.is_optional:
                warn(str(error))
    if predictions is not None:
        classes, has_tags = (labels.counts.numel(), labels.has_tags) if labels else (0, False)
        found |= default_comparisons(predictions, classes, has_tags)
    return found, remarks


def _compare_losses(losses: Predictions, factor: float = 1.0, offset: float = 0.0) -> Comparison:
    def loss(weighted: Tensor, weights: Tensor) -> Tensor:
        return factor * weighted.double().sum() / weights.double().sum() + offset

    return compare(losses, named(loss, "loss", higher_is_better=False))


def _training_labels(search: Search) -> Labels | None:
    """None for a stream, whose first batches may be ordered by class."""
    val, train = search.val, search.train
    if train is None or not val.ranks.all(train.source.is_complete):
        return None
    size = val.pass_size if val.is_additive else None
    draws = range(min(math.ceil(_TRAINING_LABELS / val.pass_size), _MOST_DRAWS))
    batches = (batch for seed in draws for batch in train.draw(seed, size))
    return search.counter.count(train, batches, {}).get(0)
