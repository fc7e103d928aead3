"""A gain and a shift of the outputs, fitted before the descent.

A few examples already say that a model is too sure, or that it favours some classes. These few
numbers mend that, so that no step is spent on it and the pull does not resist it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._model.criteria import Criterion, along_outputs
from .labels import lacks_many
from .table import GAINS, Result

# The logits are made this much less sure than is best. Otherwise only the few examples that the
# model gets wrong would have a gradient, and the descent would memorise those.
SOFTENING = 0.6
_SHIFT_VARIANCE = 0.3  # Of the prior on each logit's shift


def fit_output_map(
    results: Sequence[Result], width: int | None, absent: Tensor | None
) -> tuple[float, Tensor | None]:
    """The gain, and a shift of `width` entries if that is given. `absent` classes get no shift."""
    criteria = [result.criterion for result in results if result.criterion]
    if not criteria[0].has_logits:
        return _fit_numbers(criteria, width) if width else (1.0, None)
    if absent is not None and _is_left_out_on_purpose(criteria, absent):
        # The descent would make only the other classes sure again, and they would then win.
        return 1.0, _fit_logits(criteria, 1.0, width, absent) if width else None
    scores = torch.cat([result.scores for result in results]).sum(0)
    gain = min(float(GAINS[scores.argmin()]), 1.0)
    shift = SOFTENING * _fit_logits(criteria, gain, width, absent) if width else None
    return SOFTENING * gain, shift


def _is_left_out_on_purpose(criteria: list[Criterion], absent: Tensor) -> bool:
    """Whether many classes are absent, although there are labels enough to have shown them."""
    labels = sum(criterion.outputs.numel() for criterion in criteria) / absent.numel()
    return lacks_many(absent) and labels > 4 * absent.numel()


def _fit_logits(
    criteria: list[Criterion], gain: float, width: int, absent: Tensor | None
) -> Tensor:
    """The most probable shift under a normal prior."""
    free = torch.zeros(width, device="cpu", requires_grad=True)
    fits = absent is not None and absent.numel() == width
    shown = ~absent.flatten().cpu() if absent is not None and fits else torch.ones_like(free)

    def shift() -> Tensor:
        # Raising all other classes together would lower the absent ones.
        mean = (free * shown).sum() / shown.sum().clamp(min=1) if criteria[0].has_classes else 0
        return (free - mean) * shown

    def cost() -> Tensor:
        total = free.square().sum() / (2 * _SHIFT_VARIANCE)
        for criterion in criteria:
            if (added := along_outputs(shift(), criterion)) is not None:
                total = total + criterion(gain * criterion.outputs + added, reduction="sum")
        (free.grad,) = torch.autograd.grad(total, free)
        return total.detach()

    torch.optim.LBFGS([free], max_iter=10, line_search_fn="strong_wolfe").step(cost)
    return shift().detach().nan_to_num(0.0, 0.0, 0.0)


def _fit_numbers(criteria: list[Criterion], width: int) -> tuple[float, Tensor | None]:
    """Least squares, with each coefficient shrunk by its uncertainty as James and Stein do.

    The slope's uncertainty is at least the jackknife's, which is large if one example sets it.
    """

    def columns(tensor: Tensor) -> Tensor:
        is_last = width == 1 or tensor.shape[-1] == width
        return (tensor if is_last else tensor.movedim(1, -1)).reshape(-1, width)

    def shrunk(coefficient: Tensor, variance: Tensor) -> Tensor:
        return (coefficient * (1 - 2 * variance / coefficient**2).clamp(min=0)).nan_to_num(0, 0, 0)

    outputs = torch.cat([columns(c.outputs) for c in criteria])
    errors = torch.cat([columns(c.dense_targets() - c.outputs) for c in criteria])
    centred, count = outputs - outputs.mean(0), len(outputs)
    offset, spread = errors.mean(0), centred.square().sum()
    slope = (centred * errors).sum() / spread
    residuals = errors - offset - slope.nan_to_num(0.0) * centred
    noise = residuals.square().sum(0) / max(count - 2, 1)
    leverages = 1 / count + centred.square().sum(1) / spread
    influences = (centred * residuals).sum(1) / (1 - leverages) / spread
    slope = shrunk(slope, torch.maximum(noise.mean() / spread, influences.square().sum()))
    return 1 + float(slope), shrunk(offset, noise / count) - slope * outputs.mean(0)
