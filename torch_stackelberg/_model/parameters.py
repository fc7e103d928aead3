"""A list of the model's parameters, as this rank's tensors or as one vector θ."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from .._ranks.group import Ranks
from .._ranks.shards import is_shard, local, norms


class Parameters:
    """Parameters, each with an optional mask of the entries that may be changed.

    The leaders work on lists that hold one tensor for each parameter, which also suits sharded
    models. The game works on flat vectors, in at least single precision.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        ranks: Ranks | None = None,
        masks: Sequence[Tensor | None] | None = None,
    ) -> None:
        self.parameters, self.ranks = list(parameters), ranks or Ranks()
        self.masks = list(masks or [None] * len(parameters))
        self.sizes, self.shapes = [p.numel() for p in parameters], [p.shape for p in parameters]
        dtypes = {p.dtype for p in parameters}
        self.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        self.device = parameters[0].device if parameters else torch.device("cpu")
        self.precision = max((torch.finfo(dtype).eps for dtype in dtypes), default=0.0)
        self._is_uniform = all((p.dtype, p.device) == (self.dtype, self.device) for p in parameters)

    def __len__(self) -> int:
        """The number of weights."""
        return sum(self.sizes)

    # Lists of tensors

    @property
    def tensors(self) -> list[Tensor]:
        """This rank's part of each parameter, in the parameter's own memory."""
        return [local(p) for p in self.parameters]

    def clone(self) -> list[Tensor]:
        return [tensor.clone() for tensor in self.tensors]

    def zeros(self) -> list[Tensor]:
        """Room for a gradient. float16 lacks the range for one, so it gets float32."""
        return [
            torch.zeros_like(w, dtype=torch.float32 if w.dtype == torch.float16 else None)
            for w in self.tensors
        ]

    def apply_masks(self, tensors: Sequence[Tensor]) -> None:
        for tensor, mask in zip(tensors, self.masks, strict=True):
            if mask is not None:
                tensor.mul_(mask)

    def norms(self, tensors: Sequence[Tensor]) -> Tensor:
        """The norm of each tensor over all of its shards."""
        return norms(tensors, self.parameters, self.ranks)

    def norm(self, tensors: Sequence[Tensor]) -> float:
        return math.hypot(*self.norms(tensors).tolist())

    def assign(
        self, start: Sequence[Tensor], direction: Sequence[Tensor] = (), length: float = 0.0
    ) -> None:
        """Set θ = start + length · direction."""
        for k, tensor in enumerate(self.tensors):
            tensor.copy_(start[k])
            if length:
                tensor.add_(direction[k], alpha=length)

    @contextmanager
    def replaced_by(self, values: Sequence[Tensor]) -> Iterator[None]:
        """The model has these weights within the block, which must not change them."""
        own = self.tensors
        if not (self.parameters and is_shard(self.parameters[0])):
            try:
                self._point_at(values)
                yield
            finally:
                self._point_at(own)
            return
        swapped = []
        try:  # FSDP keeps a reference to each shard's memory, so the contents are exchanged.
            for pair in zip(own, values, strict=True):
                _exchange(*pair)
                swapped.append(pair)
            yield
        finally:
            for pair in swapped:
                _exchange(*pair)

    # Flat vectors

    def flatten(self, tensors: Iterable[Tensor | None]) -> Tensor:
        """Join one tensor per parameter in new memory. None counts as zeros."""
        pieces = [
            torch.zeros_like(p) if t is None else t.to_dense() if t.is_sparse else t
            for p, t in zip(self.parameters, tensors, strict=True)
        ]
        if not self._is_uniform:
            pieces = [piece.to(self.device, self.dtype) for piece in pieces]
        return torch.cat([piece if piece.ndim == 1 else piece.reshape(-1) for piece in pieces])

    def split(self, vectors: Tensor) -> list[Tensor]:
        """Views of the last axis of `vectors`, in the parameters' shapes."""
        pieces = zip(vectors.split_with_sizes(self.sizes, -1), self.shapes, strict=True)
        rows = vectors.shape[:-1]
        return [piece if len(shape) == 1 else piece.view(rows + shape) for piece, shape in pieces]

    def like_parameters(self, vectors: Tensor) -> list[Tensor]:
        """As `split`, but in each parameter's own type and on its device."""
        pieces = self.split(vectors)
        if self._is_uniform:
            return pieces
        return [t.to(p.device, p.dtype) for t, p in zip(pieces, self.parameters, strict=True)]

    def read(self) -> Tensor:
        return self.flatten(self.tensors)

    @torch.no_grad()
    def write(self, theta: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self.split(theta), strict=True):
            parameter.copy_(piece)

    def point_at(self, theta: Tensor) -> None:
        """Let the parameters use the memory of `theta`. Call it inside `replaced_by`."""
        self._point_at(self.like_parameters(theta))

    def _point_at(self, values: Sequence[Tensor]) -> None:
        """Each parameter keeps its identity, so tied weights and outside references follow it."""
        for p, value in zip(self.parameters, values, strict=True):
            p.data = value


def _exchange(first: Tensor, second: Tensor) -> None:
    kept = first.clone()
    first.copy_(second)
    second.copy_(kept)
