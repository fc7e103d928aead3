"""The user's model and loss: unwrapping them, and refusing what cannot work."""

import gc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .shards import is_sharded, sharding_group

BatchLoss = Callable[[Any, Any], Tensor]
LossFn = Callable[[Any, Any], Tensor]


def unwrap(model: nn.Module, *, may_be_sharded: bool = False) -> tuple[nn.Module, Any]:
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
            if is_sharded(model):
                if not may_be_sharded:
                    raise TypeError(
                        "The model's parameters are sharded (FSDP or DTensor), but solve needs all "
                        "the weights on every rank. Pass the model without sharding it."
                    )
                group = sharding_group(model)
            return model, group


def group_of_hidden_wrapper(model: nn.Module) -> Any:
    """The group of a DDP wrapper that a trainer has put around `model` without showing it to us."""
    if not (dist.is_available() and dist.is_initialized()):
        return None
    own = set(model.parameters())
    for thing in gc.get_objects():
        if issubclass(type(thing), DistributedDataParallel) and own & set(thing.parameters()):
            return thing.process_group
    return None


def _check_parameters(model: nn.Module) -> None:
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
    return PairLoss(given) if batch_loss is None else given


@dataclass(frozen=True)
class PairLoss:
    loss_fn: LossFn

    def __call__(self, model: nn.Module, batch: Any) -> Tensor:
        if not isinstance(batch, (tuple, list)) or len(batch) != 2:
            raise TypeError(
                f"loss_fn needs batches that are (x, y) pairs, but got a {type(batch).__name__} "
                "that is not one. Pass the data as a tuple (x, y), or batch_loss=f(model, batch) "
                "for any other kind of batch."
            )
        return self.loss_fn(model(batch[0]), batch[1])


def scalar(loss: object) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise ValueError(
            f"The loss must be a scalar tensor, but got {got}. Return the mean over the "
            "batch, as with reduction='mean'."
        )
    return loss.reshape(()) if loss.ndim else loss
