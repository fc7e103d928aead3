"""A shift of the outputs that needs nothing but the user's loss.

It serves where `output_map` cannot: for several terms, quantiles, likelihoods and any loss written
by hand. The descent would take many steps to remove a plain offset or to widen a predicted
variance, and would overfit on the way.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._data.batches import Batch
from .._model.parameters import Parameters
from .._objective.gradients import Term, add_gradient
from .._objective.validation import ValidationLoss
from .output_layer import matrices_of

MOST_STEPS = 16
_FIRST_STEP = 0.1


def output_biases(layers: Sequence[nn.Module], parameters: Parameters) -> dict[int, Tensor]:
    """The biases of those last layers that feed no later one, by their places in `parameters`."""
    owned = {p: k for k, p in enumerate(parameters.parameters) if parameters.masks[k] is None}
    found: dict[int, Tensor] = {}
    for k, layer in enumerate(layers):
        widths = {matrix.shape[1] for later in layers[:k] for matrix in matrices_of(later)}
        biases = (p for p in layer.parameters(recurse=False) if p.ndim == 1 and p in owned)
        found |= {owned[bias]: bias for bias in biases if len(bias) not in widths}
    return found


def fit_biases(
    val: ValidationLoss, batches: list[Batch], biases: Parameters, steps: int
) -> list[Tensor]:
    """The biases that minimise the loss on these batches. The model keeps its own.

    Each entry steps against the sign of its gradient. The step doubles until that sign turns, and
    halves whenever it does, so the loss's scale plays no part. An entry whose sign never turns has
    no best value, as for a tag without any example, and stays as it was.
    """
    start, gradients = biases.clone(), biases.zeros()
    lengths = [torch.full_like(x, _FIRST_STEP / 2) for x in gradients]
    signs = biases.zeros()
    has_turned = [torch.zeros_like(x, dtype=torch.bool) for x in gradients]
    for _ in range(steps):
        add_gradient([Term(val, batches, val.evaluator.loss)], biases, gradients)
        for k, bias in enumerate(biases.tensors):
            sign = gradients[k].nan_to_num(0.0).sign()
            turns = sign * signs[k] < 0
            has_turned[k] |= turns
            lengths[k] *= torch.where(turns, 0.5, torch.where(has_turned[k], 1.0, 2.0))
            bias.sub_(sign * lengths[k])
            signs[k] = sign
    fitted = list(map(torch.where, has_turned, biases.tensors, start))
    biases.assign(start)
    return fitted
