"""Turns a finished search into what the report says of the move."""

import itertools
from collections.abc import Sequence

from torch import Tensor

from .._report.comparison import Comparison, compare
from .._report.defaults import default_comparisons, named
from .._report.evidence import Evidence
from .._report.metric import Metric
from .._report.predictions import Predictions
from .._warnings import warn
from .measures import NOT_FOUND, Measures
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

    comparisons: dict[str, Comparison] = {}
    if metric is not None:
        try:
            comparisons["metric"] = _by_metric(predictions, metric, why_not)
        except ValueError as error:  # The move is worth more than its figure.
            remarks.append(str(error))
            if not metric.is_optional:
                warn(str(error))
    if predictions is not None:
        classes, has_tags = (labels.counts.numel(), labels.has_tags) if labels else (0, False)
        comparisons |= default_comparisons(predictions, classes, has_tags)
    factor, offset = search.to_own_batches

    def loss(losses: Tensor, weights: Tensor) -> Tensor:
        return factor * losses.double().sum() / weights.double().sum() + offset

    losses = losses_of(parts, by_fold, chosen)
    comparisons["loss"] = compare(losses, named(loss, "loss", higher_is_better=False))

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
    train = search.train
    if labels is not None and any(chosen.weights[1:]) and train and train.source.is_complete:
        draws = range(min(-(-_TRAINING_LABELS // train.model.batch_size), _MOST_DRAWS))
        batches = itertools.chain.from_iterable(map(train.draw, draws))
        remarks += on_label_shares(labels, search.counter.count(train, batches, {}).get(0))
    examples = sum(len(part.rows) for part in parts)
    return Evidence(no_move, examples, comparisons, tuple(remarks), predictions, why_not, metric)


def _by_metric(predictions: Predictions | None, metric: Metric, why_not: str) -> Comparison:
    if predictions is None:
        raise ValueError(f"The metric needs the held-out outputs, but {why_not}.")
    return compare(predictions, metric)
