"""The gradient of a weighted sum of losses, each on its own batches, over all ranks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.batches import Batch
from .._model.parameters import Parameters
from .set_loss import LossOf, SetLoss


@dataclass(frozen=True)
class Term:
    """`factor` times the mean of `loss_of` over this rank's `batches` from `data`."""

    data: SetLoss
    batches: list[Batch]
    loss_of: LossOf
    factor: float = 1.0

    def losses(self) -> list[Tensor]:
        """Each batch's part in the term. Their sum over all ranks is the term's value."""
        unit = self.factor * self.data.share / max(sum(batch.size for batch in self.batches), 1)
        losses = self.data.map(lambda b: self.loss_of(b).float() * (unit * b.size), self.batches)
        return [loss.detach().to(self.data.model.devices[0]) for loss in losses]


def add_gradient(
    terms: Sequence[Term], parameters: Parameters, sums: list[Tensor], keep: float = 0.0
) -> list[Tensor | float]:
    """Set sums ← keep · sums + the gradient, and return each term's loss on this rank.

    The host does not wait for the device, except under float16, where an overflow makes all ranks
    start again with a lower loss scale.
    """
    ranks, is_sharded = parameters.ranks, bool(terms[0].data.model.sharded)
    if keep:
        torch._foreach_mul_(sums, keep if is_sharded else keep / ranks.size)
    else:
        torch._foreach_zero_(sums)
    losses = [
        term.data.add_gradient(
            term.batches, term.loss_of, parameters, sums, term.factor * term.data.share
        )
        for term in terms
    ]
    if not is_sharded:
        ranks.sum_each(sums)
    parameters.apply_masks(sums)
    scaled = {term.data.evaluator for term in terms if term.data.evaluator.loss_scale > 1}
    if scaled and not math.isfinite(parameters.norm(sums)):
        for evaluator in scaled:
            evaluator.loss_scale /= 16
        return add_gradient(terms, parameters, sums)
    return losses
