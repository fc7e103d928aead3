"""The user's model and loss: unwrapping them, and refusing what cannot work."""

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

BatchLoss = Callable[[Any, Any], Tensor]
LossFn = Callable[[Any, Any], Tensor]


def unwrap(model: nn.Module) -> tuple[nn.Module, Any]:
    """The module inside any compile and data-parallel wrappers, and DDP's process group."""
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model is a {type(model).__name__}. Pass the nn.Module itself, not its parameters."
        )
    group = None
    while True:
        if isinstance(model, DistributedDataParallel):
            model, group = model.module, model.process_group
        elif isinstance(model, nn.DataParallel):
            model = model.module
        elif isinstance(inner := model._modules.get("_orig_mod"), nn.Module):
            model = inner
        else:
            _check_parameters(model)
            return model, group


def _check_parameters(model: nn.Module) -> None:
    # By name, since importing these classes is slow, and impossible in some builds of torch.
    kinds = {
        kind.__name__ for x in (*model.modules(), *model.parameters()) for kind in type(x).mro()
    }
    if kinds & {"DTensor", "ShardedTensor", "FullyShardedDataParallel", "FSDPModule"}:
        raise TypeError(
            "The model's parameters are sharded (FSDP or DTensor), but planning needs all the "
            "weights on every rank. Use DistributedDataParallel."
        )
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter) or parameter.is_meta:
            raise ValueError(
                f"The parameter {name!r} has no values yet. Load the weights first, or run one "
                "forward pass if the module is lazy."
            )
        if parameter.requires_grad and parameter.is_complex():
            raise TypeError(
                f"The parameter {name!r} is complex. Store it as a real tensor, and use "
                "torch.view_as_complex in the forward pass."
            )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("The model has no trainable parameters. Set requires_grad on some.")


def choose_loss(loss_fn: LossFn | None, batch_loss: BatchLoss | None) -> BatchLoss:
    if (loss_fn is None) == (batch_loss is None):
        raise ValueError(
            "Pass exactly one of loss_fn, called as loss_fn(model(x), y), and batch_loss, called "
            "as batch_loss(model, batch)."
        )
    name, given = ("loss_fn", loss_fn) if batch_loss is None else ("batch_loss", batch_loss)
    if not callable(given):
        raise TypeError(f"{name}={given!r} cannot be called. Pass a function.")
    return functools.partial(_pair_loss, given) if batch_loss is None else given


def _pair_loss(loss_fn: LossFn, model: nn.Module, batch: Any) -> Tensor:
    if not isinstance(batch, (tuple, list)) or len(batch) != 2:
        raise TypeError(
            f"loss_fn needs batches that are (x, y) pairs, but got a {type(batch).__name__} that "
            "is not one. Pass the data as a tuple (x, y), or batch_loss=f(model, batch) for any "
            "other kind of batch."
        )
    return loss_fn(model(batch[0]), batch[1])
