"""The `leader` argument: which coordinates belong to which agent."""

from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from .._ranks.group import Ranks
from .._ranks.shards import local, shard_like
from .parameters import Parameters

LeaderSpec = str | Iterable[str | Tensor] | Mapping[str, Tensor | bool] | Tensor | None


class Coordinates:
    """The leader's share of each parameter; the follower has the rest."""

    def __init__(self, model: nn.Module, leader: LeaderSpec) -> None:
        self.shared = leader is None
        self._owned: dict[Tensor, Tensor] = {}
        self._shares: dict[tuple[str, Tensor], bool | Tensor] = {}
        if leader is None:
            return
        named = list(model.named_parameters(remove_duplicate=False))
        for pattern, mask in _entries(model, leader):
            matches = [p for name, p in named if _matches(name, pattern)]
            if not matches:
                names = ", ".join(name for name, _ in named[-8:])
                raise ValueError(
                    f"leader pattern {pattern!r} matches no parameter. Use names from "
                    f"model.named_parameters(), such as {names}."
                )
            if not any(p.requires_grad for p in matches):
                raise ValueError(
                    f"leader pattern {pattern!r} matches only frozen parameters. Unfreeze them, "
                    "or name others."
                )
            for p in matches:
                share = _checked(pattern, mask, p.shape)
                self._owned[p] = share | self._owned[p] if p in self._owned else share

    def share(self, role: str, p: Tensor) -> bool | Tensor:
        """The agent's part of `p`: all, none, or a mask over this rank's shard, which is kept."""
        if self.shared:
            return True
        share = self._shares.get((role, p))
        if share is None or (isinstance(share, Tensor) and share.device != local(p).device):
            mask = self._owned.get(p, torch.tensor(False, device="cpu"))
            mask = mask if role == "leader" else ~mask
            is_mixed = bool(mask.any()) and not bool(mask.all())
            share = self._shares[role, p] = shard_like(mask, p) if is_mixed else bool(mask.all())
        return share

    def select(self, role: str, parameters: Sequence[Tensor], ranks: Ranks) -> Parameters:
        """Those of `parameters` in which the agent has coordinates, with their masks."""
        shares = ((p, self.share(role, p)) for p in parameters if p.numel())
        owned = {p: share for p, share in shares if share is not False}
        masks = [share if isinstance(share, Tensor) else None for share in owned.values()]
        return Parameters(list(owned), ranks, masks)

    def mask(self, role: str, weights: Parameters) -> Tensor | None:
        """P1 or P2 as a Boolean vector, or None for everything."""
        if self.shared:
            return None
        none = torch.tensor(False, device="cpu")
        leader = torch.cat(
            [self._owned.get(p, none).expand(p.shape).flatten() for p in weights.parameters]
        )
        mask = leader if role == "leader" else ~leader
        return None if mask.all() else mask.to(weights.device)


def _entries(model: nn.Module, leader: object) -> list[tuple[str, object]]:
    trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
    if isinstance(leader, str):
        return [(leader, True)]
    if isinstance(leader, Mapping):
        return list(leader.items())
    if isinstance(leader, Tensor):
        sizes = [p.numel() for p in trainable.values()]
        pieces = _checked("the whole model", leader, torch.Size([sum(sizes)])).expand(sum(sizes))
        return [
            (name, piece.view(p.shape))
            for (name, p), piece in zip(trainable.items(), pieces.split(sizes), strict=True)
        ]
    items = list(leader) if isinstance(leader, Iterable) else [leader]
    if all(isinstance(item, str) for item in items):
        return [(str(item), True) for item in items]
    if len(items) == len(trainable) and all(isinstance(item, Tensor) for item in items):
        return list(zip(trainable, items, strict=True))
    raise TypeError(
        f"leader={leader!r} is not understood. Pass names or patterns such as ['head.*'], a dict "
        "from names to Boolean masks, [] for no leader, or None to let both agents act everywhere."
    )


def _matches(name: str, pattern: str) -> bool:
    """A pattern may carry the prefixes that wrappers add, and may name a whole submodule."""
    names = (name, f"module.{name}", f"_orig_mod.{name}")
    return any(fnmatchcase(n, pattern) or fnmatchcase(n, f"{pattern}.*") for n in names)


def _checked(name: str, mask: object, shape: torch.Size) -> Tensor:
    share = torch.as_tensor(mask, device="cpu").detach()
    if share.shape not in (shape, ()) or not ((share == 0) | (share == 1)).all():
        raise ValueError(
            f"The leader mask for {name!r} has shape {tuple(share.shape)} and type {share.dtype}. "
            f"Pass a Boolean mask of shape {tuple(shape)}."
        )
    return share.bool()
