"""How much of the validation gradient is signal, and how much the luck of a small sample."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._objective.batches import Batch
from .._objective.objective import Objective
from .._objective.sandbox import Sandbox
from .._objective.weights import rms
from .problem import Problem

_CHUNKS = 8
_CONVINCING = 0.75  # The share of signal that earns full trust
_UNTESTED = 0.5  # For a single batch that cannot be divided


@dataclass
class Evidence:
    trust: float
    gradient: Tensor  # ∇Φ on the leader's coordinates
    moment: Tensor  # The mean square of its estimates from single chunks


def weigh(
    problem: Problem, box: Sandbox, theta: Tensor, sample: list[Batch], mask: Tensor | None
) -> Evidence:
    """The trust, from 0 to 1, that the share of signal 1 − noise/signal earns.

    The signal is the length of the sample's gradient, and the noise its standard error over at
    least 8 chunks. On data like the training set's the two are equal, and the leader stays put.
    """
    parts = math.ceil(_CHUNKS / (max(len(sample), 1) * problem.ranks.size))
    chunks = [chunk for batch in sample for chunk in problem.val.mine.divide(batch, parts)]
    sums = box.weights.zeros(2)
    for chunk in chunks:
        gradient = Objective(box, [chunk]).gradient(theta)
        sums[0].add_(gradient, alpha=chunk.size)
        sums[1].addcmul_(gradient, gradient, value=chunk.size)
    count, examples = problem.ranks.total(len(chunks), sum(chunk.size for chunk in chunks))
    sums = problem.ranks.sum(sums).div_(examples)
    mean, moment = sums if mask is None else sums.masked_fill_(~mask, 0.0)
    if count < 2:
        return Evidence(_UNTESTED, mean, moment)

    lengths = mean.new_zeros(2)
    for m, squares in zip(
        mean.split(box.weights.sizes), moment.split(box.weights.sizes), strict=True
    ):
        size = gradient_size(squares, 0.1)
        lengths += torch.stack([m.dot(m / size), (squares / size).sum()])
    signal, total = map(problem.agreed, lengths)
    if not 0 < signal < math.inf:
        return Evidence(0.0, mean, moment)
    noise = max(total - signal, 0.0) / (count - 1)
    return Evidence(_trust(1 - math.sqrt(noise / signal), problem.val.count), mean, moment)


def _trust(share: float, examples: int) -> float:
    """Weak evidence counts for less in a small set, which is also the quicker to overfit."""
    x = min(max(share / _CONVINCING, 0.0), 1.0)
    slope = 0.64 * min(examples / 500, 1.0) ** (1 / 3)
    return slope * x + (1 - slope) * x**3


def gradient_size(moment: Tensor, floor: float) -> Tensor:
    """√moment for one tensor, plus `floor` times its typical entry, and never zero."""
    size = moment.sqrt()
    return size.add_(floor * rms(size) + torch.finfo(moment.dtype).tiny ** 0.5)
