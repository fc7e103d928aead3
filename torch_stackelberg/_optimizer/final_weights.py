"""Tells whether the model still has the weights that `finish()` left, by their norms."""

import math

import torch
from torch.optim import Optimizer

from .._model.parameters import Parameters
from .._ranks.group import Ranks
from .._ranks.shards import is_shard, local
from .base import keeps_other_weights, parameter_indices
from .progress import Progress


class FinalWeights:
    """A user may put other weights in afterwards, such as those of the best epoch or an average."""

    def __init__(self, base: Optimizer, ranks: Ranks) -> None:
        self._base, self._ranks = base, ranks
        self._own_norms: list[float] = []  # Of this rank's shards

    def norms(self) -> list[float]:
        """Of each whole parameter. It is a collective."""
        parameters = Parameters(list(parameter_indices(self._base)), self._ranks)
        return parameters.norms(parameters.tensors).tolist()

    def remember(self) -> None:
        self._own_norms = self._local_norms() if self._is_sharded else []

    def forget(self) -> None:
        self._own_norms = []

    def are_on_all_ranks(self, progress: Progress) -> bool:
        if progress.ending.finished_at != progress.step or not progress.ending.norms:
            return progress.ending.finished_at == progress.step
        with self._ranks.together():
            return self._ranks.all(self._agree(self.norms(), progress.ending.norms))

    def were_replaced(self, progress: Progress) -> bool:
        """Whether other weights have been put in since, as far as this rank alone can tell."""
        known = self._own_norms if self._is_sharded else progress.ending.norms
        if (
            progress.ending.finished_at != progress.step
            or not known
            or keeps_other_weights(self._base)
        ):
            return False
        return not self._agree(self._local_norms(), known)

    @property
    def _is_sharded(self) -> bool:
        return any(map(is_shard, parameter_indices(self._base)))

    def _local_norms(self) -> list[float]:
        shards = Parameters([local(p) for p in parameter_indices(self._base)])
        return shards.norms(shards.tensors).tolist()

    def _agree(self, now: list[float], known: list[float]) -> bool:
        """The model may have been cast to 16 bits since, which changes its norms a little."""
        rounding = max(torch.finfo(p.dtype).eps for p in parameter_indices(self._base))
        pairs = zip(now, known, strict=False)
        return all(math.isclose(a, b, rel_tol=max(1e-5, rounding / 2)) for a, b in pairs)
