"""Anderson acceleration of a fixed-point iteration x ← G(x)."""

import torch
from torch import Tensor

from .._ranks.group import Ranks

MEMORY = 12


class Anderson:
    """Combines the last values of G so that the same combination of residuals is smallest.

    Each rank holds its own part of the vectors; only their inner products are summed.
    """

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._images = self._residuals = torch.empty(0)
        self._gram = torch.zeros(MEMORY, MEMORY, dtype=torch.float64, device="cpu")
        self._count = 0
        self._last: tuple[Tensor, Tensor] | None = None

    def interrupt(self, *, forget: bool) -> None:
        """G has changed. If it merely shifted, the differences seen so far still hold."""
        self._last = None
        if forget:
            self._count = 0

    def mix(self, image: Tensor, residual: Tensor) -> Tensor:
        """The next x, from `image` = G(x) and a `residual` that is linear in G(x) − x."""
        last, self._last = self._last, (image, residual)
        if self._images.ndim == 1:
            self._images = image.new_empty(MEMORY, len(image))
            self._residuals = residual.new_empty(MEMORY, len(residual))
        if last is not None:
            torch.sub(image, last[0], out=self._images[self._count % MEMORY])
            torch.sub(residual, last[1], out=self._residuals[self._count % MEMORY])
            self._count += 1
        if not self._count:
            return image
        used, newest = min(self._count, MEMORY), (self._count - 1) % MEMORY
        known = self._residuals[:used]
        mine = torch.cat([known @ known[newest], known @ residual]).tolist()
        row, wanted = self._gram.new_tensor(self._ranks.total(*mine)).view(2, used)
        gram = self._gram[:used, :used]
        gram[newest] = gram[:, newest] = row
        if not gram.isfinite().all():
            self.interrupt(forget=True)
            return image
        size = gram.diagonal().sqrt().clamp(min=1e-150)
        cutoff = 100 * torch.finfo(image.dtype).eps
        inverse = torch.linalg.pinv(gram / size / size[:, None], rtol=cutoff, hermitian=True)
        return image - (inverse @ (wanted / size) / size).to(image) @ self._images[:used]
