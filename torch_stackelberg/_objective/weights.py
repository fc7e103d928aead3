"""The trainable parameters of a model, seen as one vector θ."""

import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor


class Weights:
    """Converts between a list of parameters and a flat vector of at least single precision."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        self.sizes = [p.numel() for p in parameters]
        self.shapes = [p.shape for p in parameters]
        self.device = parameters[0].device
        dtypes = {p.dtype for p in parameters}
        self.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        self.precision = max(torch.finfo(dtype).eps for dtype in dtypes)
        self._uniform = all(p.dtype == self.dtype and p.device == self.device for p in parameters)

    def __len__(self) -> int:
        return sum(self.sizes)

    def zeros(self, *leading: int) -> Tensor:
        return torch.zeros(*leading, len(self), dtype=self.dtype, device=self.device)

    def flatten(self, tensors: Iterable[Tensor | None]) -> Tensor:
        """Join one tensor per parameter in new memory; `None` counts as zeros."""
        pieces = [
            torch.zeros_like(p) if t is None else t.to_dense() if t.is_sparse else t
            for p, t in zip(self.parameters, tensors, strict=True)
        ]
        if not self._uniform:
            pieces = [piece.to(self.device, self.dtype) for piece in pieces]
        return torch.cat([piece if piece.ndim == 1 else piece.reshape(-1) for piece in pieces])

    def split(self, theta: Tensor) -> Sequence[Tensor]:
        """Views of `theta` in the parameters' shapes."""
        pieces = zip(theta.split_with_sizes(self.sizes), self.shapes, strict=True)
        return [piece if len(shape) == 1 else piece.view(shape) for piece, shape in pieces]

    def like_parameters(self, theta: Tensor) -> Sequence[Tensor]:
        """As `split`, but in each parameter's own type and on its device."""
        pieces = self.split(theta)
        if self._uniform:
            return pieces
        return [t.to(p.device, p.dtype) for t, p in zip(pieces, self.parameters, strict=True)]

    @torch.no_grad()
    def read(self) -> Tensor:
        return self.flatten(self.parameters)

    @torch.no_grad()
    def write(self, theta: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self.split(theta), strict=True):
            parameter.copy_(piece)
