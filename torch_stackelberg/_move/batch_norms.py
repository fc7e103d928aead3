"""BatchNorm's running statistics, as further coordinates of the move.

With them fixed, a step shifts each layer's inputs off their centre, so only very short steps work.
The move therefore descends on batch statistics as training does, and measures running ones anew.
"""

import functools
from collections.abc import Iterable
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from .._objective.batches import Batch
from .._objective.loan import Mode
from .._objective.problem import Problem

_LEAST_BATCH = 8  # The statistics of fewer examples are mostly noise.
_TINY = 1e-12

Statistics = list[Tensor]  # For each layer, a row of means and a row of log variances


class BatchNorms:
    """Use it while the model is borrowed. Unless `may_change`, it has no layers."""

    def __init__(self, problem: Problem, may_change: bool) -> None:
        self.problem = problem
        batch = min(problem.pass_size, problem.val.count / problem.ranks.size) / 2  # At the least
        may_change = all(problem.ranks.gather(may_change and batch >= _LEAST_BATCH))
        self.layers = problem.passes.loan.batch_norms() if may_change else {}
        self.mode = Mode.TRAIN if self.layers else None
        self._first = [(mean.clone(), var.clone()) for mean, var in self.layers.values()]
        self.start = [_joined(mean, var) for mean, var in self._first]

    def measure(self, batches: Iterable[Batch]) -> Statistics:
        """Those of these batches at the present weights. A layer that is not used keeps its own."""
        if not self.layers:
            return []
        sums = [start.new_zeros(3, start.shape[1]) for start in self.start]
        with ExitStack() as hooks:
            for layer, total in zip(self.layers, sums, strict=True):
                hooks.enter_context(layer.register_forward_pre_hook(functools.partial(_add, total)))
            self.problem.val.rows(batches, lambda batch: self.problem.passes.loss(batch, self.mode))
        self.problem.ranks.sum_each(sums)
        return [
            torch.where(count > 0, _joined(mean / count, var / count), start)
            for (mean, var, count), start in zip(sums, self.start, strict=True)
        ]

    def put(self, ends: Statistics, share: float) -> None:
        """Evaluate with the statistics that lie `share` of the way from the first ones to these."""
        layers = zip(self.layers.values(), self._first, self.start, ends, strict=True)
        for (mean, var), first, start, end in layers:
            row, logs = start.lerp(end, share)
            torch._foreach_copy_([mean, var], [row, logs.exp()] if share else list(first))


def _joined(mean: Tensor, var: Tensor) -> Tensor:
    wide = torch.promote_types(mean.dtype, torch.float32)
    return torch.stack([mean.to(wide), var.to(wide).clamp(min=_TINY).log()])


def _add(total: Tensor, layer: nn.Module, args: tuple[Tensor, ...]) -> None:
    x = args[0].detach().to(total.dtype)
    var, mean = torch.var_mean(x, [0, *range(2, x.ndim)])
    total += len(x) * torch.stack([mean, var, torch.ones_like(mean)])
