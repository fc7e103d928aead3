"""One run of a move: the descent in each fold, and then the one on the whole set."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._model.parameters import Parameters
from .._model.user_loss import Predict
from .._objective.gradients import Term
from .._objective.groups import Groups
from .._objective.logits import find_logits
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .._report.metric import Metric
from .batch_norms import BatchNorms
from .biases import MOST_STEPS, output_biases
from .checks import resembles_training_set
from .descent import FOLDS, MoveLoss, TrustedDescent
from .evaluation import Evaluation, held_out_examples, held_out_parts
from .labels import LabelCounter, absent_masks, lacks_many
from .measures import Measures
from .origins import Origins
from .output_layer import find_output_layer, last_layers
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


@dataclass(frozen=True)
class MoveSetting:
    """What a move works with.

    Attributes:
        train: Supplies the inputs of the pull. Without it there is no pull.
        parameters: Those that it changes, in place.
        may_change_statistics: Whether BatchNorm's running statistics belong to the leader.
        limit_terms: Gives, for a seed, the terms by which limits hold the descent back.
    """

    val: ValidationLoss
    train: TrainingLoss | None
    parameters: Parameters
    may_change_statistics: bool
    measures: Measures
    limit_terms: Callable[[int], list[Term]] = lambda seed: []


class Search:
    """Building it inspects and scores the unchanged model, and measures the descent's step.

    Attributes:
        parts: The table of held-out results, which `cross_validate` fills.
        labels: The trusted set's classes or tags, by the criterion's position in the loss.
        why_not_kept: Empty if the table holds the outputs that a metric takes.
    """

    def __init__(
        self, move: MoveSetting, start: list[Tensor], groups: Groups, folds: int, gradients: int
    ) -> None:
        self.val, self.train = val, train = move.val, move.train
        self._parameters, self._start, self._places = move.parameters, start, groups.places
        self._folds = groups.divide(FOLDS, held_out_examples(val))[:folds]
        examples = round(sum(groups.sizes.values()))
        self._is_alike = train is not None and resembles_training_set(val, train, examples)

        layers = last_layers(val, trial := val.trial_batches())
        head = find_output_layer(val, trial, layers, move.parameters)
        self.counter = LabelCounter(layers, None if head else find_logits(val, trial))
        self.labels = self.counter.in_trusted_set(val, groups.places, held_out_examples(val))
        absent = absent_masks(self.labels)
        # The statistics of a set that lacks many classes would not serve those classes.
        is_typical = not any(map(lacks_many, absent.values()))
        self._norms = BatchNorms(val, move.may_change_statistics and is_typical)

        self.why_not_kept = move.measures.why_not_kept(val, trial)
        self._begin_table(groups, head is not None, move.measures.predict)
        origins = Origins(start, val.checked(mean_loss(part.results[0] for part in self.parts)))
        self.to_own_batches = _correction_for_batch_size(val, groups.places, origins.loss)
        fitted = [*(fold.fitted for fold in self._folds), groups.places]
        steps = min(MOST_STEPS, gradients // (8 * len(fitted)))
        if head is not None and self._evaluate.keeps_criterion:
            origins = origins.with_output_map(head, self.parts, absent.get(0))
        elif steps and not absent and (biases := output_biases(layers, move.parameters)):
            origins = origins.with_biases(val, biases, fitted, self._batches, steps)
            gradients -= steps * len(fitted)
        self._origins, mode, logits = origins, self._norms.mode, self.counter.logits
        loss = MoveLoss(val, train, mode, abs(origins.loss), logits, absent, move.limit_terms)
        counts_origin = bool(origins.maps or origins.biases or self._norms.layers)
        self.descent = TrustedDescent(
            loss, move.parameters, start, origins[0], fitted[0], gradients, counts_origin
        )

    @property
    def most_steps(self) -> int:
        return (len(self._folds) + 1) * self.descent.times[-1]

    def cross_validate(self, advance: Advance) -> None:
        average, parameters = [torch.zeros_like(w) for w in self._start], self._parameters
        is_quick = self._is_alike and self.val.count >= _LARGE_SET
        least_steps = _LEAST_STEPS_IF_ALIKE if is_quick else _LEAST_STEPS
        for k, (fold, batches) in enumerate(zip(self._folds, self._batches, strict=True)):
            own, weights = [part for part in self.parts if part.fold == k], itertools.repeat(1.0)
            descent = self.descent.candidates(
                self._origins[k], fold.fitted, k, average, weights, self._pull_share, advance
            )
            for time in descent:
                torch._foreach_add_(average, self._start)
                with parameters.replaced_by(average):
                    self._norms.update(fold.fitted)
                    self.val.update_spectral_norms(5)
                    for part, result in zip(own, self._evaluate(batches), strict=True):
                        part.results.append(result)
                torch._foreach_zero_(average)
                if time >= least_steps and not self._may_gain(k):
                    break
            advance(self.descent.times[-1] - time)

    def choice(self, without: int | None) -> Choice:
        """The choice that the held-out examples make, other than those of this fold."""
        parts = [part for part in self.parts if part.fold != without]
        return choose(parts, self._origins.gain, _MARGIN_IF_ALIKE * self._is_alike)

    def choices(self, metric: Metric | None) -> list[Choice]:
        """The choice without each fold, which that fold can judge, and lastly that of all folds."""
        chosen, folds = self.choice(None), range(len(self._folds))
        choices = [*(self.choice(k) if chosen.has_moved else chosen for k in folds), chosen]
        head, labels = self._origins.head, self.labels.get(0)
        if metric is None or metric.labels or metric.is_optional or head is None or labels is None:
            return choices
        has_thresholds = head.has_logits and head.width == labels.counts.numel()
        if not (has_thresholds and all(part.to_outputs for part in self.parts)):
            return choices
        # A metric could be random, and the ranks must not end with different weights.
        shifted = with_thresholds(self.parts, choices, labels, metric)
        return list(self.val.ranks.gather(shifted)[0])

    def finish(self, choice: Choice, places: Sequence[int], advance: Advance) -> bool:
        """Apply the choice, or go further if its model falls short. False if nothing sufficed."""
        last = len(self.descent.times)
        for _ in range(_ATTEMPTS):
            self.apply(choice, places, advance)
            if not any(choice.weights[1:]):
                return True
            self.val.update_spectral_norms(5)
            results = [x for batches in self._batches for x in self._evaluate(batches)]
            lacking = shortfall(self.parts, choice, results)
            if lacking < _GOOD_ENOUGH or not any(choice.weights[1:last]):
                break
            choice = choice.further(last)
        if lacking > _FAILED:
            self.apply(UNCHANGED, places, advance)
        return lacking <= _FAILED

    def apply(self, choice: Choice, places: Sequence[int], advance: Advance) -> None:
        """Descend on these units, and leave the weighted mean of the candidates in the model."""
        head, parameters, weights = self._origins.head, self._parameters, choice.weights
        last, trust = max(k for k, weight in enumerate(weights) if weight), 1 - weights[0]
        change = [torch.zeros_like(w) for w in self._start]
        origin, used = self._origins[-1], weights[1 : last + 1]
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

    def _begin_table(self, groups: Groups, has_head: bool, predict: Predict | None) -> None:
        """Score the unchanged model, and settle what is kept of the other candidates."""
        evaluate = Evaluation(self.val, has_head, not self.why_not_kept, predict)
        ids = dict(zip(groups.places, groups.of_place, strict=True))
        found = [held_out_parts(evaluate, ids, k, x.held_out) for k, x in enumerate(self._folds)]
        self._batches = [batches for batches, _ in found]
        self.parts = [part for _, parts in found for part in parts]
        if not all(part.results[0].criterion for part in self.parts):
            has_head = False  # The loss may have a further term on some batches only.
            for part in self.parts:
                part.results[0] = replace(part.results[0], criterion=None)
        needs_outputs = evaluate.keeps_outputs and not all(part.to_outputs for part in self.parts)
        self._evaluate = Evaluation(self.val, has_head, needs_outputs, predict)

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
