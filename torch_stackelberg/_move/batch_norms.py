"""BatchNorm's running statistics, as further coordinates of the move.

With them fixed, a step shifts each layer's inputs off their centre, so only very short steps work.
The move therefore descends on batch statistics as training does, and measures running ones anew.
"""

import functools
from collections.abc import Sequence
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from .._model.module_state import Mode
from .._objective.validation import ValidationLoss

_LEAST_BATCH = 8  # The statistics of fewer examples are mostly noise.
_EXAMPLES = 128  # About so many give the running statistics.


class BatchNorms:
    """Use it while the model is isolated. Without `may_change` it has no layers."""

    def __init__(self, data: ValidationLoss, may_change: bool) -> None:
        self.data = data
        smallest_batch = min(data.pass_size, data.count / data.ranks.size) / 2
        may_change = data.ranks.all(may_change and smallest_batch >= _LEAST_BATCH)
        self.layers = data.model.state.batch_norms() if may_change else {}
        self.mode = Mode.TRAIN if self.layers else data.evaluator.gradient_mode
        self._first = [torch.stack(pair) for pair in self.layers.values()]

    def update(self, places: Sequence[int], share: float = 1.0) -> None:
        """Move the statistics `share` of the way from the first ones to those of these units."""
        if not self.layers:
            return
        data, sums = self.data, [_zeros_for(first) for first in self._first]
        sample = places[:: max(len(places) // data.units(_EXAMPLES), 1)]
        with ExitStack() as hooks:
            for layer, total in zip(self.layers, sums, strict=True):
                hooks.enter_context(layer.register_forward_pre_hook(functools.partial(_add, total)))
            batches = data.on_device(data.read(sample, data.pass_size))
            data.map(functools.partial(data.evaluator.loss, mode=self.mode), batches)
        data.ranks.sum_each(sums)
        for (mean, var), first, total in zip(self.layers.values(), self._first, sums, strict=True):
            start = first.to(total)
            end = torch.where(total[2] > 0, total[:2] / total[2], start)  # An unused layer stays.
            mean.copy_(start[0].lerp(end[0], share))
            var.copy_(start[1] ** (1 - share) * end[1] ** share)


def _zeros_for(statistics: Tensor) -> Tensor:
    """Rows for the sums of the means and of the variances, and for the number of examples."""
    wide = torch.promote_types(statistics.dtype, torch.float32)
    return statistics.new_zeros(3, statistics.shape[1], dtype=wide)


def _add(total: Tensor, layer: nn.Module, args: tuple[Tensor, ...]) -> None:
    x = args[0].detach().to(total.dtype)
    var, mean = torch.var_mean(x, [0, *range(2, x.ndim)])
    total += len(x) * torch.stack([mean, var, torch.ones_like(mean)])
