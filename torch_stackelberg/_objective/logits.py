"""Recognises a classifier whose loss is written by hand, such as a focal loss or a hinge.

Such a loss stays the same if all logits of an example rise together, so its gradient sums to 0 over
the classes. Where all logits are 0, that gradient is lowest for the example's label.
"""

from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._data.batches import Batch
from .._memory import is_out_of_memory
from .._model.criteria import Criterion
from .._model.evaluator import Evaluator
from .validation import ValidationLoss

_TOLERANCE = 0.02  # Of the sum, relative to the gradient. It has to pass in 16 bits too.


@dataclass(frozen=True)
class LogitLayer:
    """The layer that gives the logits. `scale` is the size of the loss over a cross-entropy's."""

    module: nn.Module
    scale: float = 1.0

    def by_class(self, outputs: Tensor) -> Tensor:
        """The layer's outputs with a row for each label and a column for each class."""
        outputs = outputs if isinstance(self.module, nn.Linear) else outputs.movedim(1, -1)
        return outputs.reshape(-1, outputs.shape[-1])

    def gradient_at_zero(self, evaluator: Evaluator, batch: Batch) -> Tensor:
        """The gradient of the loss by the logits of the layer's last call, if they were all 0.

        It is empty if the loss cannot be differentiated there, which a classifier's always can.
        """
        logits: list[Tensor] = []

        def replace(module: nn.Module, args: object, outputs: Tensor) -> Tensor:
            torch.set_grad_enabled(True)  # Only the rest of the pass needs a graph.
            logits.append(torch.zeros_like(outputs, requires_grad=True))
            return logits[-1].clone()

        try:
            with torch.no_grad(), self.module.register_forward_hook(replace):
                loss = evaluator.loss(batch)
                gradient = torch.zeros_like(logits[-1], dtype=torch.float32)
                evaluator.backward(loss, 1.0, logits[-1:], [gradient])
        except Exception as error:
            if is_out_of_memory(error):
                raise
            return torch.zeros(0, 1, device=evaluator.model.devices[0])
        return self.by_class(gradient.nan_to_num(0.0, 0.0, 0.0))

    def criterion(self, evaluator: Evaluator, batch: Batch) -> Criterion:
        """A cross-entropy that has the batch's labels."""
        gradient = self.gradient_at_zero(evaluator, batch)
        return Criterion(F.cross_entropy, gradient, (-gradient).relu(), {})


def find_logit_layer(data: ValidationLoss) -> LogitLayer | None:
    """None if the loss calls one of torch's criteria, or if the last layer gives no logits."""
    evaluator, batches = data.evaluator, list(data.on_device(data.draw(0, min(data.pass_size, 16))))
    criteria: list[Criterion] = []
    modules = (x for x in data.model.module.modules() if next(x.children(), None) is None)
    layers = called_last(
        data,
        [x for x in modules if list(x.parameters())],
        lambda batch: criteria.extend(evaluator.measure_examples(batch)[1]),
        batches,
    )
    kinds = nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d
    if data.ranks.any(criteria) or not (layers and isinstance(layers[0], kinds)):
        return None
    layer = LogitLayer(layers[0])
    gradients = data.map(lambda batch: layer.gradient_at_zero(evaluator, batch), batches)
    size, sums, count = data.ranks.total(
        sum(float(g.abs().sum()) for g in gradients),
        sum(float(g.sum(1).abs().sum()) for g in gradients),
        len(gradients),
    )
    return LogitLayer(layers[0], size / count / 2) if sums < _TOLERANCE * size else None


def called_last(
    data: ValidationLoss,
    modules: list[nn.Module],
    run: Callable[[Batch], object],
    batches: Iterable[Batch],
) -> list[nn.Module]:
    """Those of `modules` that `run` calls, from the one that ends last to the first."""
    called: list[int] = []
    with ExitStack() as hooks:
        for k, module in enumerate(modules):
            with suppress(RuntimeError):  # A scripted module takes no hooks.
                hooks.enter_context(module.register_forward_hook(lambda *_, k=k: called.append(k)))
        data.map(run, batches)
    order: list[int] = next(filter(None, data.ranks.gather(called)), [])
    return [modules[k] for k in dict.fromkeys(reversed(order))]
