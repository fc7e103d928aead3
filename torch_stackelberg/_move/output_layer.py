"""Finds the layer that gives the outputs, through which they can be scaled and shifted."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._data.batches import Batch
from .._model.criteria import along_outputs
from .._model.parameters import Parameters
from .._objective.validation import ValidationLoss
from .._ranks.shards import shard_like
from .evaluation import Evaluation, most_outputs_per_example
from .table import Result

_LAYERS_TRIED = 3
_TOLERANCE = 0.05  # Of the trial, which has to pass in 16 bits too


@dataclass(frozen=True)
class OutputLayer:
    """Its parameters are given by their positions in `parameters`."""

    parameters: Parameters
    positions: list[int]
    bias: int | None  # None unless its entries are added along an axis of the outputs
    has_logits: bool

    @property
    def width(self) -> int | None:
        return None if self.bias is None else self.parameters.sizes[self.bias]

    def mapped(
        self, weights: Sequence[Tensor], gain: float, shift: Tensor | None = None
    ) -> list[Tensor]:
        """The weights that give gain · outputs + shift. Other layers share their memory."""
        result = [w * gain if k in self.positions else w for k, w in enumerate(weights)]
        if self.bias is not None and shift is not None:
            result[self.bias] += shard_like(shift, self.parameters.parameters[self.bias])
        return result


def matrices_of(module: nn.Module) -> list[Tensor]:
    return [p for p in module.parameters(recurse=False) if p.ndim > 1]


def last_layers(data: ValidationLoss, batches: list[Batch]) -> list[nn.Module]:
    """The last few modules with a matrix of their own that end in a pass, the last first."""
    layers = [module for module in data.model.module.modules() if matrices_of(module)]
    called: list[int] = []

    def note(module: nn.Module, *_: object) -> None:
        called.append(layers.index(module))

    with ExitStack() as hooks:
        for layer in layers:
            with suppress(RuntimeError):  # A scripted module takes no hooks.
                hooks.enter_context(layer.register_forward_hook(note))
        data.map(data.evaluator.loss, batches)
    order = next(filter(None, data.ranks.gather(called)), range(len(layers)))
    return [layers[k] for k in list(dict.fromkeys(reversed(order)))[:_LAYERS_TRIED]]


def find_output_layer(
    data: ValidationLoss,
    batches: list[Batch],
    layers: list[nn.Module],
    parameters: Parameters,
) -> OutputLayer | None:
    """The first of `layers` that the leader owns, and that changes the outputs as it should.

    There is none unless the loss is proportional to a single one of torch's criteria.
    """

    def is_suitable(batch: Batch) -> bool:
        criteria = data.evaluator.measure_examples(batch)[1]
        size = sum(criterion.outputs.numel() for criterion in criteria) / batch.size
        is_single = len(criteria) == 1 and criteria[0].is_reduced
        return is_single and size <= most_outputs_per_example(data)

    if not data.ranks.all(all(data.map(is_suitable, batches))):
        return None
    owned = {p: k for k, p in enumerate(parameters.parameters) if parameters.masks[k] is None}
    evaluate = Evaluation(data, keeps_criterion=True)
    before, weights = evaluate(batches), parameters.tensors
    assert (first := before[0].criterion) is not None
    for module in layers:
        layer = list[Tensor](module.parameters(recurse=False))
        if not all(p in owned for p in layer):
            continue
        biases = [p for p in layer if p.ndim == 1 and along_outputs(_ramp(p), first) is not None]
        bias = owned[biases[0]] if biases else None
        head = OutputLayer(parameters, [owned[p] for p in layer], bias, first.has_logits)
        shift = _ramp(biases[0]) if biases else None
        changed = head.mapped(weights, 0.5, shift)
        subset = Parameters(layer)
        with subset.replaced_by([changed[k] for k in head.positions]):
            after = evaluate(batches)
        if all(_agrees(*pair, shift) for pair in zip(before, after, strict=True)):
            return head
    return None


def _ramp(bias: Tensor) -> Tensor:
    return torch.linspace(1, 2, len(bias), device="cpu")


def _agrees(before: Result, after: Result, shift: Tensor | None) -> bool:
    """Whether the outputs were halved and shifted, and the loss has followed its criterion."""
    old, new = before.criterion, after.criterion
    added = 0.0 if shift is None or old is None else along_outputs(shift, old)
    if old is None or new is None or added is None or old.outputs.shape != new.outputs.shape:
        return False
    expected = old.outputs / 2 + added
    wanted, found = old.predictions(expected), new.predictions()
    is_mapped = (found - wanted).norm() <= _TOLERANCE * (wanted - old.predictions()).norm()
    loss, predicted = float(after.losses[:, 1].sum()), float(before.losses_at(expected).sum())
    return bool(is_mapped) and math.isclose(loss, predicted, rel_tol=_TOLERANCE)
