"""`optimizer.state`: both agents' controls, in no more memory than their plans need."""

from collections.abc import Iterator, MutableMapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._game.agent import FOLLOWER, LEADER
from .._model.coordinates import Coordinates
from .._ranks.shards import joined_like, local
from .base import trainable
from .compact import ExpandedTensor

KEYS = {LEADER: "leader_control", FOLLOWER: "follower_control"}

Rows = dict[Tensor, Tensor]  # For each parameter, a row per slice or one for all, of its own shard
Plans = dict[str, Rows]  # New controls, by role


class ControlState(MutableMapping[Tensor, Any]):
    """Each lookup gives controls of shape `(slices, *p.shape)`, to be read and not written.

    An idle control is a view of a single zero, and a plain decay is computed from the weights.
    Emptying the state, or a parameter's entry, empties the base's, as it would without us.
    """

    def __init__(self, base: Optimizer, coordinates: Coordinates, slices: int) -> None:
        self.base, self.coordinates, self.slices = base, coordinates, slices
        self.stored: dict[str, Rows] = {LEADER: {}, FOLLOWER: {}}
        self.decays: dict[Tensor, float] = {}  # α/β, where u2 = −(α/β) θ
        self._listed: dict[Tensor, None] = {}

    def list_all(self) -> None:
        self._listed.update(dict.fromkeys(trainable(self.base)))

    def rows(self, role: str, p: Tensor) -> Tensor | None:
        """The stored control, which follows its parameter to another device or type."""
        rows = self.stored[role].get(p)
        if rows is not None and (rows.dtype != p.dtype or rows.device != p.device):
            with torch.inference_mode(False):
                rows = self.stored[role][p] = rows.to(p.device, p.dtype)
        return rows

    def in_force(self, role: str, p: Tensor, row: int) -> Tensor | None:
        rows = self.rows(role, p)
        return None if rows is None else rows[min(row, len(rows) - 1)]

    def entry(self, p: Tensor, *, to_save: bool = False) -> dict[str, Tensor]:
        """A checkpoint has zeros for a plain decay, since that follows from the weights."""
        entry, weights = {}, local(p)
        for role, key in KEYS.items():
            rows = self.rows(role, p)
            if rows is None and role == FOLLOWER and self.decays.get(p) and not to_save:
                rows = (weights * -self.decays[p]).mul_(self.coordinates.share(role, p))
            rows = weights.new_zeros(()) if rows is None else rows
            rows = rows.expand(self.slices, *weights.shape)
            entry[key] = joined_like(rows.as_subclass(ExpandedTensor) if to_save else rows, p)
        return entry

    def __getitem__(self, p: Tensor) -> dict[str, Tensor]:
        if not p.requires_grad and p not in self._listed:
            return {}
        self._listed[p] = None
        return _Entry(self, p)

    def __setitem__(self, p: Tensor, entry: Any) -> None:
        """Only an empty entry has an effect. Trainers write back the others to move them."""
        if not entry:
            del self[p]

    def __delitem__(self, p: Tensor) -> None:
        self._listed.pop(p, None)
        self.base.state.pop(p, None)

    def clear(self) -> None:
        self._listed.clear()
        self.base.state.clear()

    def __contains__(self, p: object) -> bool:
        return p in self._listed

    def __iter__(self) -> Iterator[Tensor]:
        return iter(list(self._listed))

    def __len__(self) -> int:
        return len(self._listed)

    def copy(self) -> dict[Tensor, Any]:
        return dict(self)


class _Entry(dict[str, Tensor]):
    def __init__(self, state: ControlState, p: Tensor) -> None:
        super().__init__(state.entry(p))
        self._state, self._parameter = state, p

    def clear(self) -> None:
        super().clear()
        del self._state[self._parameter]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
