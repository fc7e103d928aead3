"""An objective whose examples are shared out among the ranks."""

import torch
from torch import Tensor

from .._ranks.group import Ranks
from .objective import Objective


class Pooled:
    """The mean of the ranks' objectives, each weighted by its `share`. Every call is collective."""

    def __init__(self, objective: Objective, share: float, ranks: Ranks) -> None:
        self.objective, self.share, self.ranks = objective, share, ranks

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        if self.ranks.size == 1:
            return self.objective.value_and_gradient(theta)
        both = theta.new_zeros(len(theta) + 1)
        if self.share:
            both[-1], both[:-1] = self.objective.value_and_gradient(theta)
        both = self._pool(both)
        return both[-1], both[:-1]

    def gradient(self, theta: Tensor) -> Tensor:
        return self.value_and_gradient(theta)[1]

    def curvature(self, theta: Tensor, vectors: Tensor) -> Tensor:
        mine = self.objective.curvature(theta, vectors) if self.share else torch.zeros_like(vectors)
        return self._pool(mine)

    def _pool(self, mine: Tensor) -> Tensor:
        return mine if self.ranks.size == 1 else self.ranks.sum(mine * self.share)
