"""One run of a move: the descent in each fold, and then the one on the whole set."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.groups import Groups
from .._objective.logits import find_logits
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .._report.metric import Metric
from .batch_norms import BatchNorms
from .biases import MOST_STEPS, fit_biases, output_biases
from .checks import resembles_training_set
from .descent import FOLDS, MoveLoss, TrustedDescent, epochs
from .evaluation import Evaluation, held_out_examples, held_out_parts
from .labels import LabelCounter, absent_masks, lacks_many
from .measures import Measures
from .output_layer import find_output_layer, last_layers
from .output_map import fit_output_map
from .selection import choose, select, shortfall
from .table import UNCHANGED, Choice, mean_loss, scores_of
from .thresholds import with_thresholds

# Every fold goes so far, since the first steps often lose what later ones win back, unless the set
# is large and like the training set. It then doubles its steps for as long as its last candidate
# gets a fair weight.
_LEAST_STEPS, _LEAST_STEPS_IF_ALIKE, _LARGE_SET = 16, 4, 256
_FAIR_WEIGHT = 0.2
# In standard errors. If nothing tells the trusted set from the training set, the unchanged model is
# favoured by so much. That keeps a lucky draw from harming a model that has no fault.
_MARGIN_IF_ALIKE = 1.0
# If the last descent lacks over a quarter of the folds' gain, it is made again, twice as long. If
# the last attempt still lacks over a half, the report would be untrue, and there is no move.
_ATTEMPTS, _GOOD_ENOUGH, _FAILED = 3, 0.25, 0.5

Advance = Callable[[int], object]


class Search:
    """Building it inspects and scores the unchanged model, and measures the descent's step.

    Attributes:
        parts: The table of held-out results, which `cross_validate` fills.
        labels: The trusted set's classes or tags, by the criterion's position in the loss.
        why_not_kept: Empty if the table holds the outputs that a metric takes.
    """

    def __init__(
        self,
        val: ValidationLoss,
        train: TrainingLoss | None,
        parameters: Parameters,
        start: list[Tensor],
        groups: Groups,
        *,
        folds: int,
        gradients: int,
        measures: Measures,
        may_change_statistics: bool,
        limit_terms: Callable[[int], list[Term]],
    ) -> None:
        self.val, self.train, self._parameters, self._start = val, train, parameters, start
        trial, held_out = val.trial_batches(), held_out_examples(val)
        self._places, self._folds = groups.places, groups.divide(FOLDS, held_out)[:folds]
        examples = round(sum(groups.sizes.values()))
        is_alike = train is not None and resembles_training_set(val, train, examples)
        self._margin = _MARGIN_IF_ALIKE * is_alike
        is_large = val.count >= _LARGE_SET
        self._least_steps = _LEAST_STEPS_IF_ALIKE if is_alike and is_large else _LEAST_STEPS
        layers = last_layers(val, trial)
        self._head = find_output_layer(val, trial, layers, parameters)
        self.counter = LabelCounter(layers, None if self._head else find_logits(val, trial))
        self.labels = self.counter.in_trusted_set(val, groups.places, held_out)
        self._absent = absent_masks(self.labels)
        # The statistics of a set that lacks many classes would not serve those classes.
        is_typical = not any(map(lacks_many, self._absent.values()))
        self._norms = BatchNorms(val, may_change_statistics and is_typical)

        self.why_not_kept = measures.why_not_kept(val, trial)
        evaluate = Evaluation(val, self._head is not None, not self.why_not_kept, measures.predict)
        ids = dict(zip(groups.places, groups.of_place, strict=True))
        found = [held_out_parts(evaluate, ids, k, x.held_out) for k, x in enumerate(self._folds)]
        self._batches = [batches for batches, _ in found]
        self.parts = [part for _, parts in found for part in parts]
        if not all(part.results[0].criterion for part in self.parts):
            self._head = None  # The loss may have a further term on some batches only.
            for part in self.parts:
                part.results[0] = replace(part.results[0], criterion=None)
        self._has_logits_as_outputs = all(part.to_outputs for part in self.parts)
        needs_outputs = evaluate.keeps_outputs and not self._has_logits_as_outputs
        self._evaluate = Evaluation(val, self._head is not None, needs_outputs, measures.predict)

        self.first_loss = val.checked(mean_loss(part.results[0] for part in self.parts))
        self.to_own_batches = _correction_for_batch_size(val, groups.places, self.first_loss)
        self._maps = [self._fit_map(k) for k in (*range(len(self._folds)), None)]
        self._biases: list[dict[int, Tensor]] = [{} for _ in self._maps]
        loss_size = self.first_loss
        if self._head is None and not self._absent:
            steps = min(MOST_STEPS, gradients // (8 * len(self._maps)))
            loss_size = self._fit_biases(output_biases(layers, parameters), steps)
            gradients -= steps * len(self._maps) * bool(self._biases[0])
        mode, logits = self._norms.mode, self.counter.logits
        loss = MoveLoss(val, train, mode, abs(loss_size), logits, self._absent, limit_terms)
        counts_origin = bool(self._head or self._biases[0] or self._norms.layers)
        origin, fitted = self._origin(0), self._folds[0].fitted
        self.descent = TrustedDescent(
            loss, parameters, start, origin, fitted, gradients, counts_origin
        )

    @property
    def most_steps(self) -> int:
        return (len(self._folds) + 1) * self.descent.times[-1]

    def cross_validate(self, advance: Advance) -> None:
        average, parameters = [torch.zeros_like(w) for w in self._start], self._parameters
        for k, (fold, batches) in enumerate(zip(self._folds, self._batches, strict=True)):
            own, weights = [part for part in self.parts if part.fold == k], itertools.repeat(1.0)
            descent = self.descent.candidates(
                self._origin(k), fold.fitted, k, average, weights, self._pull_share, advance
            )
            for time in descent:
                torch._foreach_add_(average, self._start)
                with parameters.replaced_by(average):
                    self._norms.update(fold.fitted)
                    self.val.update_spectral_norms(5)
                    for part, result in zip(own, self._evaluate(batches), strict=True):
                        part.results.append(result)
                torch._foreach_zero_(average)
                if time >= self._least_steps and not self._may_gain(k):
                    break
            advance(self.descent.times[-1] - time)

    def choice(self, without: int | None) -> Choice:
        """The choice that the held-out examples make, other than those of this fold."""
        parts = [part for part in self.parts if part.fold != without]
        return choose(parts, self._maps[-1][0], self._margin)

    def choices(self, metric: Metric | None) -> list[Choice]:
        """The choice without each fold, which that fold can judge, and lastly that of all folds."""
        chosen, folds = self.choice(None), range(len(self._folds))
        choices = [*(self.choice(k) if chosen.has_moved else chosen for k in folds), chosen]
        head, labels = self._head, self.labels.get(0)
        if metric is None or metric.labels or metric.is_optional or not self._has_logits_as_outputs:
            return choices
        if head is None or labels is None or head.width != labels.counts.numel():
            return choices
        return with_thresholds(self.parts, choices, labels, metric) if head.has_logits else choices

    def finish(self, choice: Choice, places: Sequence[int], advance: Advance) -> bool:
        """Apply the choice, or go further if its model falls short. False if nothing sufficed."""
        for _ in range(_ATTEMPTS):
            self.apply(choice, places, advance)
            if not any(choice.weights[1:]):
                return True
            self.val.update_spectral_norms(5)
            results = [x for batches in self._batches for x in self._evaluate(batches)]
            lacking = shortfall(self.parts, choice, results)
            if lacking < _GOOD_ENOUGH or any(choice.weights[len(self.descent.times) :]):
                break
            choice = choice.further()
        if lacking > _FAILED:
            self.apply(UNCHANGED, places, advance)
        return lacking <= _FAILED

    def apply(self, choice: Choice, places: Sequence[int], advance: Advance) -> None:
        """Descend on these units, and leave the weighted mean of the candidates in the model."""
        head, parameters, weights = self._head, self._parameters, choice.weights
        last, trust = max(k for k, weight in enumerate(weights) if weight), 1 - weights[0]
        change = [torch.zeros_like(w) for w in self._start]
        origin, used = self._origin(-1), weights[1 : last + 1]
        for _ in self.descent.candidates(
            origin, places, FOLDS, change, used, self._pull_share, advance
        ):
            pass
        gain = choice.factors[last] / weights[last]
        scale = sum(choice.factors) / gain
        parameters.assign(head.mapped(self._start, scale) if head else self._start, change, 1.0)
        self._norms.update(self._places, trust)
        if head is not None:
            parameters.assign(head.mapped(parameters.tensors, gain, choice.shift))

    def _may_gain(self, fold: int) -> bool:
        parts = [part for part in self.parts if part.fold <= fold]
        scores, groups = scores_of(parts)
        count = max(len(part.results) for part in parts if part.fold == fold)
        return select(scores[:, :count], groups)[-1] >= _FAIR_WEIGHT

    def _pull_share(self, candidate: int) -> float:
        """The squared share of the origin's held-out loss that the best candidate so far has left.

        The pull keeps a part of any error. Where most of the loss turns out to be an error that
        can be mended, this loosens it, until the descent is ordinary fine-tuning.
        """
        candidate = min(candidate, max(len(part.results) for part in self.parts) - 1)
        parts = [part for part in self.parts if len(part.results) > candidate]
        candidates = range(int(self.descent.times[0] == 0), candidate + 1)
        losses = [mean_loss(part.results[k] for part in parts) for k in candidates]
        if not (losses and 0 < losses[0] < math.inf):
            return 1.0
        return max(min(losses) / losses[0], 0.0) ** 2

    def _fit_biases(self, positions: list[int], steps: int) -> float:
        """Keep the fitted biases if held-out examples gain. Returns their loss at the origin."""
        if not positions or not steps:
            return self.first_loss
        val, fitted, results = self.val, [], []
        biases = Parameters([self._parameters.parameters[k] for k in positions], val.ranks)
        for places in (*(fold.fitted for fold in self._folds), self._places):
            batches = list(val.on_device(next(epochs(val, places, 0))))
            fitted.append(fit_biases(val, batches, biases, steps))
        for values, held_out in zip(fitted, self._batches, strict=False):
            with biases.replaced_by(values):
                results += Evaluation(val)(held_out)
        if not (loss := mean_loss(results)) < self.first_loss:
            return self.first_loss
        self._biases = [dict(zip(positions, values, strict=True)) for values in fitted]
        return loss

    def _fit_map(self, without: int | None) -> tuple[float, Tensor | None]:
        if self._head is None:
            return 1.0, None
        results = [part.results[0] for part in self.parts if part.fold != without]
        return fit_output_map(results, self._head.width, self._absent.get(0))

    def _origin(self, fold: int) -> list[Tensor]:
        """The start with its outputs adjusted without that fold, or with all folds for −1."""
        if self._head is not None:
            return self._head.mapped(self._start, *self._maps[fold])
        return [self._biases[fold].get(k, weight) for k, weight in enumerate(self._start)]


def _correction_for_batch_size(
    val: ValidationLoss, places: Sequence[int], held_out: float
) -> tuple[float, float]:
    """A factor and an offset that turn a held-out loss into one on batches of the user's size.

    A loss over a whole batch depends on its size, and a fold may be smaller than a batch.
    """
    if val.is_additive:
        return 1.0, 0.0
    size = val.own_batch_size or val.model.batch_size
    own = val.checked(val.mean(val.read(places, size if val.unit_size == 1 else 1)))
    return (own / held_out, 0.0) if min(own, held_out) > 0 else (1.0, own - held_out)
