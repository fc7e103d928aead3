"""The move towards the trusted set, which goes as far as cross-validation supports.

Each fold makes the descent without its held-out examples, which score the models along the way and
vote on them. The descent is then made on the whole set, and its models are averaged by their votes.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm import tqdm

from .._data.batches import Batch
from .._data.datasets import Examples
from .._model.parameters import Parameters
from .._model.rollback import changing_weights
from .._objective.gradients import Term
from .._objective.groups import Fold, Groups
from .._objective.logits import find_logits
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .absent import find_absent, lacks_many
from .batch_norms import BatchNorms
from .checks import can_cross_validate, resembles_training_set, try_every_example
from .descent import FOLDS, MoveLoss, TrustedDescent
from .output_layer import find_output_layer, last_layers
from .output_map import SOFTENING, fit_output_map
from .results import Result, evaluate, mean_loss
from .votes import HeldOut

GRADIENTS = 1000  # What a move may take if no budget says otherwise
# Every fold goes so far, and then on for as long as it may still gain. The first steps often lose
# what later ones win back, unless the set is large and like the training set.
_LEAST_STEPS, _LEAST_STEPS_IF_ALIKE, _LARGE_SET = 16, 4, 256

# These bound the cost.
_SAMPLED = 2**12  # The examples that stand for a larger set in the folds
_HELD_OUT, _HELD_OUT_SEQUENCES = 512, 128  # More would hardly sharpen the vote.


@dataclass(frozen=True)
class MoveResult:
    trust: float = 0.0
    held_out_loss: float | None = None


@dataclass(frozen=True)
class Move:
    """Changes `parameters` in place.

    Attributes:
        train: Supplies the inputs of the pull. Without it there is no pull.
        may_change_statistics: Whether BatchNorm's running statistics belong to the leader.
        limit_terms: Gives, for a seed, the terms by which limits hold the descent back.
    """

    val: ValidationLoss
    train: TrainingLoss | None
    parameters: Parameters
    may_change_statistics: bool
    limit_terms: Callable[[int], list[Term]] = lambda seed: []

    def run(
        self, start: list[Tensor], gradients: int, examples: int = _SAMPLED, folds: int = FOLDS
    ) -> MoveResult:
        """Call it inside `changing_weights`, which supplies `start`."""
        val = self.val
        places = val.sample(max(examples * val.share, FOLDS * val.unit_size), 0)
        groups = Groups.find(val, places)
        if not can_cross_validate(groups):
            return MoveResult()
        most = _HELD_OUT_SEQUENCES if val.has_sequences else _HELD_OUT
        is_alike = self.train is not None and resembles_training_set(val, self.train, examples)
        hide = True if val.ranks.rank else None
        with tqdm(desc="Steering", unit=" steps", delay=2, leave=False, disable=hide) as bar:
            used = groups.divide(FOLDS, most)[:folds]
            search = _Search(self, start, places, used, min(most, val.count), bar.update)
            least_steps = (
                _LEAST_STEPS_IF_ALIKE if is_alike and val.count >= _LARGE_SET else _LEAST_STEPS
            )
            return search.finish(search.cross_validate(gradients, least_steps), is_alike)

    def rehearse(self) -> None:
        """Make a very short move and undo it, so that a fault shows now and not at the end."""
        val = self.val
        with changing_weights(val.model, self.parameters, keep=False) as start:
            try_every_example(val)
            self.run(start, gradients=1, examples=max(3 * val.pass_size // 2, 16), folds=2)


class _Search:
    """One run of a move. Building it inspects and scores the unchanged model."""

    def __init__(
        self,
        move: Move,
        start: list[Tensor],
        places: Sequence[int],
        folds: list[Fold],
        held_out_examples: float,
        after_step: Callable[[], object],
    ) -> None:
        self.val, self.parameters = val, parameters = move.val, move.parameters
        self.start, self.places, self.folds = start, places, folds
        batches = val.trial_batches()
        layers = last_layers(val, batches)
        self.head = find_output_layer(val, batches, layers, parameters, held_out_examples)
        logits = None if self.head else find_logits(val, batches)
        self.absent = find_absent(val, places, layers, logits)
        # The statistics of a set that lacks many classes would not serve those classes.
        is_typical = not any(map(lacks_many, self.absent.values()))
        self.norms = BatchNorms(val, move.may_change_statistics and is_typical)

        self.unchanged = [self._evaluate(self._held_out_batches(fold)) for fold in folds]
        if self.head and not all(result.criterion for result in self._unchanged_except(None)):
            self.head = None  # The loss has a further term on some batches.
            self.unchanged = [[Result(x.rows) for x in results] for results in self.unchanged]
        first_loss = val.checked(mean_loss(self._unchanged_except(None)))
        self.to_own_batches = _correction_for_batch_size(val, first_loss)
        loss = MoveLoss(
            val, move.train, self.norms.mode, abs(first_loss), logits, self.absent, move.limit_terms
        )
        self.descent = TrustedDescent(loss, parameters, start, after_step)

    def cross_validate(self, gradients: int, least_steps: int) -> HeldOut:
        descent, held_out = self.descent, HeldOut()
        average = [torch.zeros_like(w) for w in self.start]
        for k, fold in enumerate(self.folds):
            batches, origin = self._held_out_batches(fold), self._origin(k)[0]
            if k == 0:
                # Without either of these, the origin is the unchanged model.
                descent.prepare(
                    origin, fold.fitted, gradients, bool(self.head or self.norms.layers)
                )
            held_out.begin_fold(self.unchanged[k])
            for time in descent.candidates(origin, fold.fitted, k, average, itertools.repeat(1.0)):
                torch._foreach_add_(average, self.start)
                with self.parameters.replaced_by(average):
                    self.norms.update(fold.fitted)
                    self.val.update_spectral_norms(5)
                    held_out.add(self._evaluate(batches))
                torch._foreach_zero_(average)
                if time >= least_steps and not held_out.may_gain():
                    break
        return held_out

    def finish(self, held_out: HeldOut, is_alike: bool) -> MoveResult:
        """Descend on all examples, and leave the weighted mean of the candidates in the model."""
        origin, softening = self._origin(None)
        votes = held_out.votes(favours_unchanged=is_alike)
        trust = 1 - votes[0]
        # The unchanged model is made as unsure as the others, or it would count beyond its votes.
        weights = [softening * votes[0] if trust else 1.0, *votes[1:]]
        if not self.absent:  # Held-out examples would not notice what a longer way does to those.
            weights = held_out.stretched(weights)
        last = max(k for k, weight in enumerate(weights) if weight)
        change = [torch.zeros_like(w) for w in self.start]
        for _ in self.descent.candidates(
            origin, self.val.places, FOLDS, change, weights[1 : last + 1]
        ):
            pass
        gain, loss = held_out.gain_and_loss(weights, 1 / (weights[0] + trust * SOFTENING))
        if self.head is None:
            self.parameters.assign(self.start, change, 1.0)
        else:
            self.parameters.assign(self.head.mapped(self.start, weights[0] + trust), change, 1.0)
        self.norms.update(self.places, trust)
        if self.head is not None:
            self.parameters.assign(self.head.mapped(self.parameters.tensors, gain))
        return MoveResult(trust, self.to_own_batches(loss))

    def _origin(self, fold: int | None) -> tuple[list[Tensor], float]:
        """The start with the outputs adjusted without that fold, and the factor on its logits."""
        if self.head is None:
            return self.start, 1.0
        results = self._unchanged_except(fold)
        gain, shift = fit_output_map(results, self.head.width, self.absent.get(0))
        return self.head.mapped(self.start, gain, shift), gain if self.head.has_logits else 1.0

    def _unchanged_except(self, fold: int | None) -> list[Result]:
        return [x for k, results in enumerate(self.unchanged) if k != fold for x in results]

    def _held_out_batches(self, fold: Fold) -> list[Batch]:
        return list(self.val.on_device(self.val.parts(fold.held_out)))

    def _evaluate(self, batches: list[Batch]) -> list[Result]:
        return evaluate(self.val, batches, self.head is not None)


def _correction_for_batch_size(val: ValidationLoss, held_out: float) -> Callable[[float], float]:
    """A loss over a whole batch depends on its size, and a fold may be smaller than a batch."""
    if val.is_additive:
        return lambda loss: loss
    if isinstance(val.source, Examples) and not val.source.has_batch_size:
        sample = val.sample(_SAMPLED * val.share, 0)
        own = val.checked(val.mean(val.read(sample, val.model.batch_size)))
    else:
        own = val.checked(val.value(may_sample=True))
    if min(own, held_out) > 0:
        return lambda loss: loss * own / held_out
    return lambda loss: loss + own - held_out
