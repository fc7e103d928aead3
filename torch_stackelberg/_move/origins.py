"""Where each descent begins: the trained weights, with their outputs scaled and shifted.

Each fold's origin is fitted without that fold. The last one, for the whole set, is fitted on all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from .._data.batches import Batch
from .._model.parameters import Parameters
from .._objective.validation import ValidationLoss
from .biases import fit_biases
from .descent import epochs
from .evaluation import Evaluation
from .output_layer import OutputLayer
from .output_map import fit_output_map
from .table import Part, mean_loss


@dataclass(frozen=True)
class Origins:
    """Without `maps` or `biases`, every origin is the start.

    Attributes:
        loss: The held-out loss, or with `biases` that of the origins.
        maps: For each origin, a gain and a shift of the outputs of `head`.
        biases: For each origin, other values of some parameters, by their positions.
    """

    start: list[Tensor]
    loss: float
    head: OutputLayer | None = None
    maps: Sequence[tuple[float, Tensor | None]] = ()
    biases: Sequence[dict[int, Tensor]] = ()

    def __getitem__(self, fold: int) -> list[Tensor]:
        if self.head is not None:
            return self.head.mapped(self.start, *self.maps[fold])
        changed = self.biases[fold] if self.biases else {}
        return [changed.get(k, weight) for k, weight in enumerate(self.start)]

    @property
    def gain(self) -> float:
        """That of the last origin."""
        return self.maps[-1][0] if self.maps else 1.0

    def with_output_map(
        self, head: OutputLayer, parts: Sequence[Part], absent: Tensor | None
    ) -> "Origins":
        folds = [*sorted({part.fold for part in parts}), None]
        results = ([part.results[0] for part in parts if part.fold != k] for k in folds)
        maps = [fit_output_map(fitted, head.width, absent) for fitted in results]
        return Origins(self.start, self.loss, head, maps)

    def with_biases(
        self,
        val: ValidationLoss,
        biases: dict[int, Tensor],
        fitted: Sequence[Sequence[int]],
        held_out: Sequence[list[Batch]],
        steps: int,
    ) -> "Origins":
        """These biases fitted on each list of places, unless the held-out batches do not gain."""
        parameters, values, results = Parameters(list(biases.values()), val.ranks), [], []
        for places in fitted:
            batches = list(val.on_device(next(epochs(val, places, 0))))
            values.append(fit_biases(val, batches, parameters, steps))
        for own, batches in zip(values, held_out, strict=False):
            with parameters.replaced_by(own):
                results += Evaluation(val)(batches)
        if not (loss := mean_loss(results)) < self.loss:
            return self
        return Origins(self.start, loss, biases=[dict(zip(biases, x, strict=True)) for x in values])
