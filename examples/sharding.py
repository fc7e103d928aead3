"""Spreads a model's weights over the ranks with FSDP2."""

from collections.abc import Iterator
from typing import cast

import torch.distributed as dist
from launch import World
from torch import Tensor, nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard


def shard(model: nn.Module, world: World) -> nn.Module:
    """Shard `model` in place, so that its blocks are gathered one at a time."""
    if not dist.is_initialized():
        raise ValueError(
            "shard=true needs ranks to share the model. Start the script with "
            "`torchrun --standalone --nproc-per-node 2`, or leave shard out."
        )
    mesh = init_device_mesh(world.device.type, (world.size,))
    for module in [*_blocks(model), model]:
        fully_shard(module, mesh=mesh)
    return model


def whole_weights(model: nn.Module) -> dict[str, Tensor]:
    """The state dict on rank 0's CPU, whether the model is sharded or not. All ranks call this."""
    options = StateDictOptions(full_state_dict=True, cpu_offload=True)
    return cast(dict[str, Tensor], get_model_state_dict(model, options=options))


def _blocks(module: nn.Module) -> Iterator[nn.Module]:
    """The members of the outermost lists of layers, if they have weights."""
    lists = (nn.Sequential, nn.ModuleList)
    for child in module.children():
        if not isinstance(module, lists) or isinstance(child, lists):
            yield from _blocks(child)
        elif list(child.parameters()):
            yield child
