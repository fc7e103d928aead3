"""Recognises a classifier whose loss is written by hand, such as a focal loss or a hinge.

Such a loss stays the same if all logits of an example rise together, so its gradient sums to 0 over
the classes. Where all logits are 0, that gradient is lowest for the example's label.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._data.batches import Batch, leaves, map_leaves
from .._memory import is_out_of_memory
from .._model.criteria import Criterion
from .._model.evaluator import Evaluator
from .validation import ValidationLoss

_TOLERANCE = 0.02  # Of a sum that should be 0. It has to pass in 16 bits too.


@dataclass(frozen=True)
class Logits:
    """Says that the model's main output holds logits or log-probabilities.

    Attributes:
        axis: The axis of the classes.
        scale: The ratio of the loss's gradient to a cross-entropy's, at logits of 0.
    """

    axis: int
    scale: float = 1.0

    def by_class(self, outputs: Tensor) -> Tensor:
        """The outputs with a row for each label and a column for each class."""
        return outputs.movedim(self.axis, -1).reshape(-1, outputs.shape[self.axis])

    def gradient_at_zero(self, evaluator: Evaluator, batch: Batch) -> Tensor:
        """The gradient of the loss with respect to the logits, if they were all 0.

        It is empty if the loss cannot be differentiated there, which a classifier's always can.
        """
        zeros: list[Tensor] = []

        def replace(module: nn.Module, args: Any, output: Any) -> Any:
            (own,) = (x for x in main_output(output) if x.ndim > 1)
            torch.set_grad_enabled(True)  # Only the rest of the pass needs a graph.
            zeros.append(torch.zeros_like(own, requires_grad=True))
            is_normalised = own.logsumexp(self.axis).abs().max() < _TOLERANCE
            new = torch.where(is_normalised, zeros[-1].log_softmax(self.axis), zeros[-1])
            return map_leaves(lambda x: new if x is own else x, output)

        try:
            with torch.no_grad(), evaluator.model.module.register_forward_hook(replace):
                (gradient,) = torch.autograd.grad(evaluator.loss(batch), zeros[-1:])
        except Exception as error:
            if is_out_of_memory(error):
                raise
            return torch.zeros(0, 1, device=evaluator.model.devices[0])
        return self.by_class(gradient.float().nan_to_num(0.0, 0.0, 0.0))

    def criterion(self, evaluator: Evaluator, batch: Batch) -> Criterion:
        """A cross-entropy whose targets are the batch's labels. Its outputs are only zeros."""
        labels = self.gradient_at_zero(evaluator, batch).neg().relu()
        return Criterion(F.cross_entropy, torch.zeros_like(labels), labels, {})


def find_logits(data: ValidationLoss, batches: list[Batch]) -> Logits | None:
    """None if the loss calls one of torch's criteria, or if the model gives no logits."""
    evaluator = data.evaluator
    if data.ranks.any(any(data.map(lambda batch: evaluator.measure_examples(batch)[1], batches))):
        return None
    for axis in (-1, 1):
        gradients = data.map(functools.partial(Logits(axis).gradient_at_zero, evaluator), batches)
        size, sums, count = data.ranks.total(
            sum(float(g.abs().sum()) for g in gradients),
            sum(float(g.sum(1).abs().sum()) for g in gradients),
            len(gradients),
        )
        if sums < _TOLERANCE * size:
            return Logits(axis, size / count / 2)
    return None


def main_output(output: Any) -> list[Tensor]:
    """The first tensor of real numbers in what a model returns, other than a loss, if any."""
    tensors = leaves(dict(output) if isinstance(output, Mapping) else output)
    return [x for x in tensors if isinstance(x, Tensor) and x.ndim and x.is_floating_point()][:1]
