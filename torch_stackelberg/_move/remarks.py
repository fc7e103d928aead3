"""Sentences for the report on what held-out trusted examples cannot show."""

import torch

from .._report.comparison import listed
from .labels import Labels

_CLEAR = 3.0  # In standard errors
_LARGE_DIFFERENCE, _LARGE_RATIO = 0.15, 3.0  # Between a class's shares in the two sets


def on_absent_labels(trusted: Labels) -> list[str]:
    if not (absent := (trusted.counts.flatten() == 0).nonzero()[:, 0].tolist()):
        return []
    return [
        f"No trusted example has {_noun(trusted)} {listed(absent)}. The move tries not to harm "
        "what it cannot see, but no figure here covers that."
    ]


def on_label_shares(trusted: Labels, training: Labels | None) -> list[str]:
    """A sentence if some class is clearly and much more common in one set than in the other."""
    if training is None or training.counts.shape != trusted.counts.shape:
        return []
    own, other = trusted.shares, training.shares
    pooled = (trusted.counts + training.counts).flatten() / (trusted.total + training.total)
    variance = pooled * (1 - pooled) * (1 / max(trusted.total, 1) + 1 / max(training.total, 1))
    difference, smaller = (own - other).abs(), torch.minimum(own, other)
    is_large = (difference > _LARGE_DIFFERENCE) | (smaller + difference > _LARGE_RATIO * smaller)
    difference = difference * (is_large & (difference > _CLEAR * variance.sqrt()) & (own > 0))
    if not difference.any():
        return []
    k = int(difference.argmax())
    return [
        f"The two sets' {_noun(trusted)} shares differ much: {_noun(trusted)} {k} has {own[k]:.0%} "
        f"of the trusted labels and about {other[k]:.0%} of the training labels. The model now "
        "follows the trusted shares, which is right only if new data has them too."
    ]


def _noun(labels: Labels) -> str:
    return "tag" if labels.has_tags else "class"
