"""Makes a push allow for BatchNorm's running means, which follow the weights during training.

A limit's loss is evaluated with running statistics. Its plain gradient asks above all for shifts of
each layer's inputs, which the next training steps absorb into the running means. Such a push grows
without having any effect. We therefore differentiate as if each mean moved with its inputs.
"""

from collections.abc import Iterable
from contextlib import ExitStack

from torch import Tensor, nn

from .._data.batches import Batch
from .._objective.set_loss import LossOf

_LEAST_VALUES = 4  # Per channel. Centring fewer would remove much of the rest of the gradient.


def with_centred_gradients(loss_of: LossOf, layers: Iterable[nn.Module]) -> LossOf:
    """The same loss, but its gradient at the input of each layer has a mean of 0 per channel."""

    def centred(batch: Batch) -> Tensor:
        with ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_pre_hook(_centre_gradient))
            return loss_of(batch)

    return centred


def _centre_gradient(layer: nn.Module, args: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    if not (args and args[0].requires_grad and args[0][:, 0].numel() >= _LEAST_VALUES):
        return args
    x = args[0].view_as(args[0])  # Other layers may use the same input.
    axes = [0, *range(2, x.ndim)]
    x.register_hook(lambda gradient: gradient - gradient.mean(axes, keepdim=True))
    return x, *args[1:]
