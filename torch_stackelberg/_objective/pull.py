"""The pull: how far the model's outputs have moved from those of a reference model.

It is the user's own loss, with each criterion replaced by a divergence from the reference outputs.
It therefore has the scale of the user's loss, and it does not depend on the labels, apart from a
constant.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._data.batches import Batch
from .._model.criteria import Criterion, CriterionRecorder
from .._model.evaluator import Evaluator
from .._model.module_state import Mode
from .logits import Logits, main_output

# Where the labels push an output down with weight 1, this weight lets it fall by about 6%.
_ABSENT_WEIGHT = 16.0
# A loss may have terms besides its criteria, which would pull towards the labels. The criteria's
# gradients are multiplied by this, and that of the whole loss is divided by it.
_DAMPING = 2.0**12
_LEAST_LOG = -1e4  # A model may mask a class with −∞.


@dataclass(frozen=True)
class Pull:
    """Call it on a batch, in place of the loss.

    Attributes:
        reference: Gives the model the reference weights for the length of a block.
        loss_size: A typical value of the loss. It sets the scale if the loss calls none of torch's
            criteria, in which case the model's own outputs are held by their squared distance.
        logits: Given for a classifier whose loss calls no criterion. Its softmax is then held.
        weight: The factor on the divergence.
        absent: By a criterion's position in the loss, a mask of the classes or tags whose fall is
            resisted more strongly. It broadcasts to the criterion's outputs.
    """

    evaluator: Evaluator
    reference: Callable[[], AbstractContextManager[Any]]
    mode: Mode
    loss_size: float
    logits: Logits | None = None
    weight: float = 1.0
    absent: Mapping[int, Tensor] = field(default_factory=dict)

    def __call__(self, batch: Batch) -> Tensor:
        evaluator, references = self.evaluator, list[_Reference]()

        def remember(criterion: Criterion) -> Tensor:
            references.append(_Reference.of(len(references), criterion, value := criterion()))
            return value

        with torch.no_grad(), self.reference(), _outputs_of(evaluator.model.module) as before:
            evaluator.loss(batch, self.mode, recorder=CriterionRecorder(remember))
        if references:
            del before
            recorder = CriterionRecorder(
                lambda criterion: _scale_gradient(self._replace(criterion, references), _DAMPING)
            )
            loss = evaluator.loss(batch, self.mode, recorder=recorder)
            return _scale_gradient(loss.float(), 1 / _DAMPING)
        with _outputs_of(evaluator.model.module) as now:
            loss = evaluator.loss(batch, self.mode)
        # Without outputs that have a graph, as under gradient caching, the labels have to serve.
        if len(now) != len(before) or not any(x.requires_grad == loss.requires_grad for x in now):
            return self.weight * loss
        pairs = [(a.float(), b.detach().float()) for a, b in zip(now, before, strict=True)]
        return torch.stack([self._distance(*pair) for pair in pairs]).mean()

    def _distance(self, now: Tensor, before: Tensor) -> Tensor:
        if (logits := self.logits) is None:
            relative = F.mse_loss(now, before) / (before.square().mean() + 1e-12)
            return self.weight * (self.loss_size or 1.0) * relative
        wanted = logits.by_class(before).softmax(1)
        criterion = Criterion(F.cross_entropy, logits.by_class(now), wanted, {})
        terms = _divergence(criterion, wanted, self.weight, self.absent.get(0))
        return max(logits.scale, self.loss_size) * terms.mean()

    def _replace(self, criterion: Criterion, references: list["_Reference"]) -> Tensor:
        if not references or references[0].predictions.shape != criterion.outputs.shape:
            return self.weight * criterion().float()
        reference = references.pop(0)
        wanted, absent = reference.predictions, self.absent.get(reference.position)
        is_swapped = criterion.targets.requires_grad and not criterion.outputs.requires_grad
        if is_swapped and criterion.has_numbers:  # The user has passed the model's outputs second.
            criterion, wanted = replace(criterion, outputs=criterion.targets), reference.targets
        if absent is not None and not _broadcasts(absent, wanted):
            absent = None
        weights = criterion.weights()
        terms = weights * _divergence(criterion.in_logits(), wanted.float(), self.weight, absent)
        if criterion.is_reduced:
            is_mean = criterion.options.get("reduction", "mean") == "mean"
            terms = terms.sum() / (weights.sum().clamp(min=1e-12) if is_mean else 1)
        return reference.value + terms


@dataclass(frozen=True)
class _Reference:
    """One criterion's call at the reference weights."""

    position: int
    predictions: Tensor
    targets: Tensor
    value: Tensor  # It is added to the divergence, since a loss may go on to take a root.

    @classmethod
    def of(cls, position: int, criterion: Criterion, value: Tensor) -> "_Reference":
        value = value.detach().float().nan_to_num(0.0, 0.0, 0.0)
        return cls(position, criterion.predictions().detach(), criterion.targets.detach(), value)


def _scale_gradient(x: Tensor, factor: float) -> Tensor:
    return x.detach() + factor * (x - x.detach())


def _divergence(
    criterion: Criterion, reference: Tensor, weight: float, absent: Tensor | None
) -> Tensor:
    """Kullback-Leibler's for probabilities, and the criterion's own distance for numbers."""
    outputs = criterion.outputs.float()
    if criterion.has_classes:
        if absent is None:
            divergence: Tensor = _SoftmaxDivergence.apply(outputs, reference)
            return weight * divergence
        logs = outputs.log_softmax(1).clamp(min=_LEAST_LOG)
        terms = F.kl_div(logs, reference, reduction="none")
        lost = reference - logs.exp()  # With it, each class's term is least at the reference.
        return (weight * terms + _ABSENT_WEIGHT * (terms - lost) * (absent & (lost > 0))).sum(1)
    if criterion.has_tags:
        entropy = torch.special.entr(reference) + torch.special.entr(1 - reference)
        terms = F.binary_cross_entropy_with_logits(outputs, reference, reduction="none") - entropy
        is_held = 0 if absent is None else absent & (outputs.sigmoid() < reference)
        return terms * (weight + _ABSENT_WEIGHT * is_held)
    # The gradient of an absolute distance would not fade near the reference.
    function = F.smooth_l1_loss if criterion.function is F.l1_loss else criterion.function
    return weight * function(outputs, reference, reduction="none")


class _SoftmaxDivergence(torch.autograd.Function):
    """KL(reference, softmax(logits)) over axis 1.

    Autograd would make several copies of the logits, which a large vocabulary has no room for.
    """

    @staticmethod
    def forward(ctx: Any, logits: Tensor, reference: Tensor) -> Tensor:
        entropy = torch.special.entr(reference).sum(1)
        logs = logits.log_softmax(1).clamp_(min=_LEAST_LOG)
        divergence = -(reference * logs).sum(1) - entropy
        ctx.save_for_backward(logs.exp_().sub_(reference))
        return divergence

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.saved_tensors[0] * gradient.unsqueeze(1), None


def _broadcasts(mask: Tensor, outputs: Tensor) -> bool:
    sizes = zip(mask.shape, outputs.shape, strict=False)
    return mask.ndim == outputs.ndim and all(a in (1, b) for a, b in sizes)


@contextmanager
def _outputs_of(model: nn.Module) -> Iterator[list[Tensor]]:
    """Collect the main output of each call of the model."""
    found: list[Tensor] = []
    if isinstance(model, torch.jit.ScriptModule):  # It takes no hooks.
        yield found
        return
    with model.register_forward_hook(lambda _, args, output: found.extend(main_output(output))):
        yield found
