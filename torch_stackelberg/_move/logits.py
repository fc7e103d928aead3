"""Where the loss takes logits, if it does: their labels, their missing classes, their layer."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._objective.batches import Batch
from .._objective.loan import Mode
from .._objective.model import PairLoss
from .._objective.problem import Problem
from .._objective.stake import Stake
from .._objective.tap import Criterion, Tap

GAINS = tuple(2 ** (k / 2) for k in range(-4, 5))  # Inverse temperatures
_NEVER = 30.0  # A logit this far under the others has no probability in any precision.
_MOST_LOGITS = 2**18  # Per example; trying every gain on more would outweigh the model's pass.
_HEADS_TRIED = 3


class Logits:
    """The loss without the classes that the trusted set lacks, which may well occur elsewhere."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.passes = problem, problem.passes
        self.head: list[int] = []  # The places in the stake of the output layer's parameters
        self._missing: Tensor | None = None
        self.is_classifier = False  # The loss is a plain cross-entropy, with one label per example.
        self._seen: list[Criterion] = []
        self._loss_fn: Callable[..., Tensor] | None = None  # Set if it takes logits and labels

    def survey(self, places: Sequence[int]) -> dict[int, int]:
        """Find the missing classes. Returns the label of each of these units that has just one."""
        val, labels, present = self.problem.val, dict[int, int](), set[int]()
        self._recognise_loss_fn()
        found: list[Tensor] = []
        classes = 0

        def look(batch: Batch) -> Tensor:
            nonlocal classes
            self.measure(batch, gains=False)
            labelled = [c for c in self._seen[:1] if self._has_labels(c)]
            classes = labelled[0].outputs.shape[1] if labelled else classes
            return labelled[0].targets.flatten() if labelled else torch.empty(0)

        ordered = sorted(places)
        found = val.rows(val.read(ordered, self.problem.pass_size), look)
        flat = (
            [int(label) for label in torch.cat([x.cpu() for x in found]).tolist()] if found else []
        )
        if len(flat) == len(ordered):
            labels = dict(zip(ordered, flat, strict=True))
        for theirs, their_classes in self.problem.ranks.gather((set(flat), classes)):
            present, classes = present | theirs, max(classes, their_classes)
        missing = [k not in present for k in range(classes)]
        # Most of a vocabulary is missing from any text, and the softmax needs all of it.
        is_vocabulary = self.problem.mass_per_example > 2 and sum(missing) > classes / 2
        if any(missing) and not all(missing) and not is_vocabulary:
            self._missing = torch.tensor(missing, device=self.passes.loan.device)
        return labels

    @property
    def lacks_classes(self) -> bool:
        return self._missing is not None

    def loss(self, batch: Batch, mode: Mode | None = None) -> Tensor:
        if self._missing is None:
            return self.passes.loss(batch, mode)
        tap = None if self._loss_fn else Tap(self._intercept)
        loss = self.passes.loss(batch, mode, tap=tap, using=self._using)
        self._seen.clear()
        return loss

    def measure(self, batch: Batch, gains: bool = True) -> Tensor:
        """The mass; what the missing classes add; a typical margin; the loss at each gain; and at
        each gain the score, which is Brier's for a classifier, and otherwise the loss again.
        """
        self._seen.clear()
        tap = Tap(None if self._loss_fn else self._intercept)
        mass, loss = self.passes.measure(batch, tap, using=self._using)
        row, losses, scores = [mass, 0 * mass, 0 * mass], [loss] * len(GAINS), None
        if gains and len(self._seen) == 1 and (self.head or self._missing is not None):
            (criterion,) = self._seen
            outputs, own = criterion.outputs.detach(), self._replay(criterion, 1.0)
            if own.ndim == 0:
                row[1] = criterion() - own
                if self.head:
                    has_classes = criterion.function is not F.binary_cross_entropy_with_logits
                    margins = outputs.amax(1) - outputs.mean(1) if has_classes else outputs.abs()
                    row[2] = margins.mean() * self._unit(criterion)
                    losses = [loss + self._replay(criterion, gain) - own for gain in GAINS]
                if self.is_classifier:
                    scores = list(self._briers(criterion))
        row += losses + (scores or losses)
        return torch.stack([x.detach().to(loss) for x in row]).masked_fill(mass == 0, 0.0)

    def find_head(self, stake: Stake, start: Sequence[Tensor]) -> None:
        """The layer whose scale is the logits' scale, as a trial shows, if the leader owns it."""
        val = self.problem.val
        batches = self.problem.draw(0, min(self.problem.pass_size, 16))
        own = {p: k for k, p in enumerate(stake.parameters) if stake.masks[k] is None}
        layers = [list(m.parameters(recurse=False)) for m in self.problem.model.modules()]
        layers = [ps for ps in layers if any(p.ndim > 1 for p in ps)][::-1][:_HEADS_TRIED]
        val.rows(batches, lambda batch: self.measure(batch, gains=False))
        sizes = [c.outputs.numel() / batches[-1].size for c in self._seen if batches]
        if any(self.problem.ranks.gather(sum(sizes) > _MOST_LOGITS)):
            return
        for layer in (ps for ps in layers if all(p in own for p in ps)):
            self.head = [own[p] for p in layer]
            before = _mean(val.pooled(val.rows(batches, self.measure)))
            torch._foreach_mul_([stake.weights[k] for k in self.head], 0.5)
            after = _mean(val.pooled(val.rows(batches, self.measure)))
            stake.put(start)
            plain, expected, found = before[GAINS.index(1)], before[2], after[GAINS.index(1)]
            if abs(found - expected) < 0.05 * abs(plain - expected):
                verdicts = val.rows(batches, self._is_plain_cross_entropy)
                self.is_classifier = all(self.problem.ranks.gather(all(verdicts)))
                return
        self.head = []

    @property
    def _using(self) -> Any:
        return self._through_loss_fn if self._loss_fn else None

    def _through_loss_fn(self, model: nn.Module, batch: Any) -> Tensor:
        assert self._loss_fn is not None
        return self._intercept(Criterion(self._loss_fn, model(batch[0]), batch[1], {}))

    def _intercept(self, criterion: Criterion) -> Tensor:
        is_binary = criterion.function is F.binary_cross_entropy_with_logits
        if not (self._loss_fn or criterion.has_classes or is_binary):
            return criterion()
        self._seen.append(criterion)
        return self._replay(criterion, 1.0) if len(self._seen) == 1 else criterion()

    def _is_plain_cross_entropy(self, batch: Batch) -> Tensor:
        """Up to a factor, which is the same at every gain."""
        losses = self.measure(batch)[3 : 3 + len(GAINS)]
        for criterion in filter(self._has_labels, self._seen[:1]):
            outputs, labels = self._outputs(criterion, 1.0).to(losses), criterion.targets
            if outputs.shape[:-1] == labels.shape == (batch.size,) and labels.min() >= 0:
                plain = torch.stack([F.cross_entropy(outputs * g, labels.long()) for g in GAINS])
                return (losses / losses.sum() - plain / plain.sum()).abs().sum() < 0.02
        return losses.new_zeros((), dtype=torch.bool)

    def _unit(self, criterion: Criterion) -> Tensor | float:
        """The factor by which a `loss_fn` exceeds a cross-entropy, where all logits are equal."""
        if criterion.function is not self._loss_fn or self._missing is not None:
            return 1.0
        return self._replay(criterion, 0.0) / math.log(criterion.outputs.shape[1])

    def _briers(self, criterion: Criterion) -> Tensor:
        """Brier's score at each gain. Unlike a log loss, it pays little for mere certainty."""
        outputs = criterion.outputs.detach().float()
        if self._missing is not None:
            outputs = outputs.masked_fill(self._missing.to(outputs.device), -math.inf)
        chances = torch.stack([outputs * gain for gain in GAINS]).softmax(2)
        is_label = criterion.targets[:, None] == torch.arange(len(outputs.T), device=outputs.device)
        errors = chances.sub_(is_label.float()).square_().sum(2)
        return errors @ is_label.any(1).float() / is_label.sum().clamp(min=1)

    def _replay(self, criterion: Criterion, gain: float) -> Tensor:
        outputs = self._outputs(criterion, gain)
        return criterion.function(outputs, criterion.targets, **criterion.options)

    def _outputs(self, criterion: Criterion, gain: float) -> Tensor:
        outputs = criterion.outputs if gain == 1 else criterion.outputs * gain
        if self._missing is not None:
            missing = self._missing.to(outputs.device).view(-1, *[1] * (outputs.ndim - 2))
            outputs = torch.where(missing, outputs.amin(1, keepdim=True) - _NEVER, outputs)
        if criterion.function is F.nll_loss and outputs is not criterion.outputs:
            outputs = outputs.log_softmax(1)
        return outputs

    def _has_labels(self, criterion: Criterion) -> bool:
        return criterion.has_labels or criterion.function is self._loss_fn

    def _recognise_loss_fn(self) -> None:
        """A `loss_fn` of any make takes logits if a shift of all of them leaves it unchanged."""
        pair, batch = self.passes.batch_loss, self.problem.val.filler(self.problem.pass_size)
        if not isinstance(pair, PairLoss):
            return
        verdicts = []

        def trial(model: nn.Module, content: Any) -> Tensor:
            outputs, y = model(content[0]), content[1]
            loss = pair.loss_fn(outputs, y)
            is_table = isinstance(outputs, Tensor) and outputs.ndim == 2 and outputs.shape[1] > 1
            is_label = isinstance(y, Tensor) and y.ndim == 1 and not y.is_floating_point()
            shifted = pair.loss_fn(outputs + 1, y) if is_table and is_label else math.nan
            verdicts.append(math.isclose(shifted, loss, rel_tol=0.02, abs_tol=1e-6))
            return loss

        if batch is not None:
            self.passes.loss(batch, using=trial)
        if all(all(theirs) for theirs in self.problem.ranks.gather(verdicts)):
            self._loss_fn = pair.loss_fn


def _mean(table: Tensor) -> list[float]:
    """The loss at each gain."""
    return (table[:, 0] @ table[:, 3 : 3 + len(GAINS)] / table[:, 0].sum()).tolist()
