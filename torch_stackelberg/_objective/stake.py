"""The weights that an agent may move, as a list of this rank's tensors."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

from .._ranks import Ranks
from .masks import Coordinates
from .shards import local, norms


class Stake:
    """Without a `role`, it is all of `parameters`."""

    def __init__(
        self, parameters: Sequence[Tensor], coordinates: Coordinates, role: str | None, ranks: Ranks
    ) -> None:
        shares = ((p, role is None or coordinates.share(role, p)) for p in parameters if p.numel())
        owned = [(p, share) for p, share in shares if share is not False]
        self.parameters = [p for p, _ in owned]
        self.masks = [share if isinstance(share, Tensor) else None for _, share in owned]
        self.ranks = ranks

    @property
    def weights(self) -> list[Tensor]:
        return [local(p) for p in self.parameters]

    def zeros(self) -> list[Tensor]:
        """Room for a gradient. fp16 lacks the range for one."""
        return [
            torch.zeros_like(w, dtype=torch.float32 if w.dtype == torch.float16 else None)
            for w in self.weights
        ]

    def confine(self, tensors: Sequence[Tensor]) -> None:
        for tensor, mask in zip(tensors, self.masks, strict=True):
            if mask is not None:
                tensor.mul_(mask)

    def norms(self, tensors: Sequence[Tensor]) -> list[float]:
        return norms(tensors, self.parameters, self.ranks).tolist()

    def length(self, tensors: Sequence[Tensor]) -> float:
        return math.hypot(*self.norms(tensors))

    def put(
        self, origin: Sequence[Tensor], move: Sequence[Tensor] = (), share: float = 0.0
    ) -> None:
        """θ ← origin + share · move."""
        weights = self.weights
        torch._foreach_copy_(weights, list(origin))
        if share:
            torch._foreach_add_(weights, list(move), alpha=share)

    def since(self, origin: Sequence[Tensor], room: list[Tensor]) -> list[Tensor]:
        """θ − origin, written into `room`."""
        torch._foreach_copy_(room, self.weights)
        torch._foreach_sub_(room, list(origin))
        return room

    def excursion(self) -> AbstractContextManager[list[Tensor]]:
        """Copies the weights at once. The block gets the copy, and if it fails they return."""
        return self._returning([weight.clone() for weight in self.weights])

    @contextmanager
    def _returning(self, start: list[Tensor]) -> Iterator[list[Tensor]]:
        try:
            yield start
        except BaseException:
            if start:
                self.put(start)
            raise
