"""Lets the user's metric shift a classifier's thresholds towards its rare classes or tags."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._report.metric import Metric
from .._report.predictions import RESAMPLE_SCALE, Predictions, resamples, take
from .labels import Labels
from .table import Choice, Part, predictions_of

_STRENGTHS = (0.0, 0.25, 0.5, 0.75)  # At 1, the model would take all classes for equally common.
_RESAMPLE_PAIRS = 12


def with_thresholds(
    parts: Sequence[Part], choices: list[Choice], labels: Labels, metric: Metric
) -> list[Choice]:
    """These choices, each with the shift of the logits that its held-out examples support.

    Args:
        choices: One that was made without each fold, and lastly the one that all folds made.
    """
    shares = labels.shares
    direction = -(shares.logit() if labels.has_tags else shares.log())
    is_shown = direction.isfinite() & ~labels.absent.flatten().cpu()
    if not labels.has_tags:
        direction = direction - direction[is_shown].mean()
    direction = direction.where(is_shown, 0.0)

    def shifted(choice: Choice, strength: float) -> Choice:
        return replace(choice, shift=strength * direction) if strength else choice

    trials = [
        predictions_of(parts, [shifted(x, strength) for x in choices], choices[-1])
        for strength in _STRENGTHS
    ]
    tables = [trial for trial in trials if trial is not None]
    if not tables:
        return choices
    return [
        shifted(choice, _supported_strength(tables, tables[0].folds != fold, metric))
        for fold, choice in enumerate(choices)
    ]


def _supported_strength(tables: list[Predictions], is_used: Tensor, metric: Metric) -> float:
    """The mean over resamples of the strength that is best in each."""
    rows, sign = is_used.nonzero()[:, 0], 1 if metric.higher_is_better else -1

    def gains(index: Tensor) -> Tensor:
        try:
            found = [metric(take(p.after, index), take(p.targets, index)) for p in tables]
        except Exception:  # Without a fold a class may be missing, and the metric may need it.
            return torch.zeros(len(tables), dtype=torch.float64, device="cpu")
        values = sign * torch.stack([x.nanmean() for x in found])
        return (values - values[0]).nan_to_num(0.0, 0.0, 0.0)

    whole = gains(rows)
    if not whole.any():  # The metric does not depend on thresholds.
        return 0.0
    draws = resamples(tables[0].groups[rows], _RESAMPLE_PAIRS)
    winners = [(whole + RESAMPLE_SCALE * (gains(rows[x]) - whole)).argmax() for x in draws]
    return math.fsum(_STRENGTHS[k] for k in winners) / len(winners)
