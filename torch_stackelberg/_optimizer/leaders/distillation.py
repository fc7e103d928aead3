"""The user's loss, with the starting model's outputs in place of the labels."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.jit import ScriptModule

from ..._objective.batches import Batch, leaves
from ..._objective.model import PairLoss
from ..._objective.passes import Passes
from ..._objective.tap import Criterion, Tap
from ..origin import Origin


def distillation_loss(passes: Passes, origin: Origin, batch: Batch) -> Tensor:
    """Outputs say more than labels do, and cannot be overfitted. They are computed anew each time.

    If the loss calls none of torch's criteria, the model's own outputs are held by their squared
    distance. If it does not call the model either, the labels have to do.
    """
    if isinstance(passes.batch_loss, PairLoss) and not isinstance(passes.model, ScriptModule):
        batch = _blended(batch)
    tap = Tap()
    with torch.no_grad(), origin.in_place(), _output_of(passes.model) as before:
        passes.loss(batch, tap=tap)
    if teachers := [_teacher(criterion) for criterion in tap.criteria]:
        del tap, before
        return passes.loss(batch, tap=Tap(lambda criterion: _relabelled(criterion, teachers)))
    with _output_of(passes.model) as now:
        loss = passes.loss(batch)
    if not now or len(now) != len(before):
        return loss
    distance = sum(F.mse_loss(a, b.detach()) for a, b in zip(now, before, strict=True))
    return distance + 0 * loss


def _blended(batch: Batch) -> Batch:
    """New inputs with the mean, covariance and range of these, so that a few hundred go further.

    Each is turned about the mean towards another, by up to 45°. They need no labels.
    """
    x, *rest = batch.content
    if not (batch.has_rows and isinstance(x, Tensor) and x.is_floating_point() and len(x) > 2):
        return batch
    angles = torch.linspace(-math.pi / 4, math.pi / 4, len(x), dtype=x.dtype, device=x.device)
    angles, mean = angles.roll(batch.seed % len(x)).view(-1, *[1] * (x.ndim - 1)), x.mean(0)
    own = x - mean
    blend = torch.addcmul(mean, angles.cos(), own).addcmul_(angles.sin(), own.roll(len(x) // 2, 0))
    return dataclasses.replace(batch, content=(blend.clamp_(x.amin(0), x.amax(0)), *rest))


def _teacher(criterion: Criterion) -> Tensor:
    outputs = criterion.outputs.detach()
    if criterion.has_classes:
        return outputs.softmax(1)
    is_logit = criterion.function is F.binary_cross_entropy_with_logits
    return outputs.sigmoid() if is_logit else outputs


def _relabelled(criterion: Criterion, teachers: list[Tensor]) -> Tensor:
    if not teachers or teachers[0].shape != criterion.outputs.shape:
        return criterion()
    teacher, reduction = teachers.pop(0), criterion.options.get("reduction", "mean")
    if not criterion.has_classes:
        is_smooth = criterion.function is not F.l1_loss  # Its pull would not ease near the start.
        function = criterion.function if is_smooth else F.smooth_l1_loss
        return function(criterion.outputs, teacher, reduction=reduction)
    masses = criterion.masses()
    terms = F.cross_entropy(criterion.outputs, teacher, reduction="none") * masses
    if reduction == "none":
        return terms
    return terms.sum() / (masses.sum().clamp(min=1e-12) if reduction == "mean" else 1)


@contextmanager
def _output_of(model: nn.Module) -> Iterator[list[Tensor]]:
    """Collects the first tensor of numbers, other than a loss, that each call returns."""
    found: list[Tensor] = []

    def collect(module: nn.Module, args: Any, output: Any) -> None:
        tensors = leaves(dict(output) if isinstance(output, Mapping) else output)
        outputs = [x for x in tensors if isinstance(x, Tensor) and x.ndim and x.is_floating_point()]
        found.extend(outputs[:1])

    if isinstance(model, ScriptModule):  # It takes no hooks.
        yield found
        return
    with model.register_forward_hook(collect):
        yield found
