"""The model as it was at the start: one copy of its trainable weights and running statistics."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from .._model.isolated import IsolatedModel
from .._model.parameters import Parameters
from .._ranks.shards import local


class StartingModel:
    """All limits with `max_rise` share one. Use it while the model is isolated."""

    def __init__(self, model: IsolatedModel, trainable: Callable[[], list[Tensor]]) -> None:
        self._model, self._trainable = model, trainable
        self.version = 0  # Rises whenever the weights are replaced
        self.weights: dict[Tensor, Tensor] = {}
        self.statistics = self.present_statistics()
        self._complete()

    def replace(self, weights: dict[Tensor, Tensor], statistics: list[Tensor]) -> None:
        self.weights, self.statistics, self.version = weights, statistics, self.version + 1

    def renew_if_changed(self) -> None:
        """The user may have loaded weights after building the optimizer."""
        self._complete()
        if self._model.ranks.any(any(not local(p).equal(w) for p, w in self.weights.items())):
            self.replace({}, self.present_statistics())
            self._complete()

    def take_in_unfrozen(self) -> None:
        """Call it before each step, which changes the parameters that were frozen until now."""
        if any(p not in self.weights for p in self._trainable()):
            self._complete()

    def present_statistics(self) -> list[Tensor]:
        return [copy.clone() for _, copy in self._model.state.statistics()]

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """The model is the starting one within this block."""
        self._complete()
        present = self.present_statistics()
        try:
            self._set_statistics(self.statistics)
            with Parameters(list(self.weights)).replaced_by(list(self.weights.values())):
                yield
        finally:
            self._set_statistics(present)

    def _complete(self) -> None:
        """Take in parameters that were frozen until now, and follow any that have moved."""
        for p in self._trainable():
            known = self.weights.get(p)
            self.weights[p] = local(p).clone() if known is None else known.to(local(p))

    def _set_statistics(self, values: list[Tensor]) -> None:
        for (_, copy), value in zip(self._model.state.statistics(), values, strict=True):
            copy.copy_(value)
