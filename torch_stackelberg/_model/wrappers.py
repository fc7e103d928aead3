"""Finds the model inside its wrappers, and refuses one that cannot work."""

import gc
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from .._ranks.group import in_process_group
from .._ranks.shards import is_sharded, sharding_group


def unwrap(
    model: nn.Module, *, may_be_sharded: bool = False, may_be_frozen: bool = False
) -> tuple[nn.Module, Any]:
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
        elif (inner := dict(model.named_children()).get("_orig_mod")) is not None:
            model = inner
        else:
            _check_parameters(model, may_be_frozen)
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
    if not in_process_group():
        return None
    own = set(model.parameters())
    for thing in gc.get_objects():
        if issubclass(type(thing), DistributedDataParallel) and own & set(thing.parameters()):
            return thing.process_group
    return None


def _check_parameters(model: nn.Module, may_be_frozen: bool) -> None:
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
    if not any(parameter.requires_grad or may_be_frozen for parameter in model.parameters()):
        raise ValueError("The model has no trainable parameters. Set requires_grad on some.")
