"""Parameters that FSDP2 has sharded. On ordinary tensors, everything here is the identity."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .group import Ranks


def is_shard(tensor: Tensor) -> bool:
    return type(tensor) is not nn.Parameter and hasattr(tensor, "device_mesh")


def is_sharded(model: nn.Module) -> bool:
    # By name, since importing these classes is slow, and impossible in some builds of torch.
    kinds = {type(x) for x in (*model.modules(), *model.parameters())}
    names = {parent.__name__ for kind in kinds for parent in kind.mro()}
    return bool(names & {"DTensor", "ShardedTensor", "FullyShardedDataParallel", "FSDPModule"})


def sharded_modules(model: nn.Module) -> list[Any]:
    kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", None)
    return [module for module in model.modules() if isinstance(module, kind)] if kind else []


def sharding_group(model: nn.Module) -> Any:
    """The ranks that hold the model between them. Any sharding but FSDP2's is refused."""
    modules = sharded_modules(model)
    for module in modules:
        module.reshard()
    trainable: list[Any] = [p for p in model.parameters() if p.requires_grad]
    if modules and all(map(is_shard, trainable)):
        mesh = trainable[0].device_mesh
        if all(p.device_mesh == mesh and _is_data_parallel(p) for p in trainable):
            if mesh.ndim == 1:
                return mesh.get_group()
            if mesh.size() == dist.get_world_size():
                return dist.group.WORLD
    raise TypeError(
        "The model is sharded in a way that is not supported: by the first FSDP, by tensor "
        "parallelism, over several meshes, or only in part. Apply fully_shard to the whole model, "
        "its root last, on one mesh; or use DistributedDataParallel."
    )


def _is_data_parallel(p: Any) -> bool:
    *outer, last = p.placements
    return last.is_shard() and all(placement.is_replicate() for placement in outer)


def local(tensor: Any) -> Tensor:
    """This rank's part, in the same memory. Writing to it does not spoil a graph of the user's."""
    part: Tensor = tensor.data
    return part.to_local() if is_shard(tensor) else part  # type: ignore[attr-defined]


def whole(tensor: Any) -> Tensor:
    """All of a tensor. For a shard it is a collective."""
    gathered: Tensor = tensor.detach().full_tensor() if is_shard(tensor) else tensor.detach()
    return gathered


def shard_like(full: Tensor, p: Any, leading: int = 0) -> Tensor:
    """This rank's part of `full`, which has the shape of `p` after some `leading` axes."""
    if is_shard(p):
        axis, mesh = p.placements[-1].dim, p.device_mesh
        first = mesh.get_local_rank(mesh.ndim - 1) * math.ceil(p.shape[axis] / mesh.size(-1))
        full = full.narrow(axis + leading, min(first, p.shape[axis]), local(p).shape[axis])
    return full.to(local(p).device)


def joined_like(part: Tensor, p: Any) -> Tensor:
    """A stack of tensors like this rank's part of `p`, as a tensor that is sharded as `p` is."""
    if not is_shard(p):
        return part
    from torch.distributed.tensor import DTensor, Shard

    leading = part.shape[: part.ndim - p.ndim]
    placements = [*p.placements[:-1], Shard(p.placements[-1].dim + len(leading))]
    layout = torch.empty((*leading, *p.shape), device="meta")
    joined = DTensor.from_local(
        part, p.device_mesh, placements, shape=layout.shape, stride=layout.stride()
    )
    joined._local_tensor = part  # from_local drops a subclass, and moves an offloaded shard.
    return joined


def norms(parts: Sequence[Tensor], parameters: Sequence[Any], ranks: Ranks) -> Tensor:
    """The norm of each whole tensor, from this rank's parts, in at least single precision."""
    wide = torch.float64 if any(t.dtype == torch.float64 for t in parts) else torch.float32
    each = torch._foreach_norm(list(parts), 2, dtype=wide)
    mine = torch.stack([norm.to(each[0].device) for norm in each])
    if not is_shard(parameters[0]):
        return mine
    replicas: int = ranks.size // parameters[0].device_mesh.size(-1)
    return ranks.sum(mine.square_()).div_(replicas).sqrt_()


@contextmanager
def checked_forward(modules: Sequence[Any], ranks: Ranks) -> Iterator[None]:
    """Run a forward pass in which no rank starts to gather weights after another has failed."""
    try:
        with ExitStack() as hooks:
            for module in modules:
                hook = module.register_forward_pre_hook(lambda *_: _check(ranks), prepend=True)
                hooks.enter_context(hook)
            yield
        ranks.check()
    except BaseException:
        reset_after_failure(modules)
        raise


def reset_after_failure(modules: Sequence[Any]) -> None:
    """Make FSDP forget a pass that an exception has cut short."""
    with suppress(AttributeError, RuntimeError):  # Older versions of torch cannot.
        modules[0].reset_iter_state()


def _check(ranks: Ranks) -> None:
    """A hook has to return None, or it would replace the module's arguments."""
    ranks.check()
