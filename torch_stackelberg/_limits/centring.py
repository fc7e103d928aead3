"""Makes a push allow for BatchNorm's running statistics, which follow the weights during training.

A limit's loss is evaluated with running statistics. Its plain gradient asks above all to shift and
to scale each layer's inputs, which the next training steps absorb into those statistics. Such a
push grows without having any effect. We therefore differentiate as if they moved with the inputs.
"""

from collections.abc import Iterable
from contextlib import ExitStack

import torch.nn.functional as F
from torch import Tensor, nn

from .._data.batches import Batch
from .._objective.set_loss import LossOf

_LEAST_VALUES = 8  # Per channel. With fewer, much of the rest of the gradient would be removed too.


def with_centred_gradients(loss_of: LossOf, layers: Iterable[nn.Module]) -> LossOf:
    """The same loss, but its gradient neither shifts nor scales a channel of any layer's input."""

    def centred(batch: Batch) -> Tensor:
        with ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_pre_hook(_centre_gradient))
            return loss_of(batch)

    return centred


def _centre_gradient(layer: nn.Module, args: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    if not (args and args[0].requires_grad and args[0][:, 0].numel() >= _LEAST_VALUES):
        return args
    x, values = args[0].view_as(args[0]), args[0].detach()  # Other layers may use the same input.

    def project(gradient: Tensor) -> Tensor:
        z, axes = F.batch_norm(values, None, None, training=True), [0, *range(2, values.ndim)]
        scaling = (gradient * z).mean(axes, keepdim=True)
        return (gradient - gradient.mean(axes, keepdim=True)).addcmul_(z, scaling, value=-1)

    x.register_hook(project)
    return x, *args[1:]
