"""The move: descend on the trusted set while a pull holds the outputs on training inputs.

Each fold makes the descent without its held-out examples, which score the models along the way and
vote on them. The descent is then made on the whole set, and its models are averaged by their votes.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm import tqdm

from .._data.batches import Batch
from .._data.datasets import Examples
from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.momentum import NormalisedMomentum
from .._objective.pull import Pull
from .._objective.rollback import changing_weights
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .absent import find_absent
from .batch_norms import BatchNorms
from .checks import can_cross_validate, try_every_example
from .folds import FOLDS, Fold, Groups, epochs
from .output_layer import find_output_layer, last_layers
from .output_map import SOFTENING, fit_output_map
from .results import Result, evaluate, mean_loss
from .votes import HeldOut

GRADIENTS = 1000  # What a move may take if no budget says otherwise
_PULL_EXAMPLES = 15.0  # The pull weighs as much as so many trusted examples.
_LEAST_STEPS = 16  # Every fold goes this far.
_LEAST_VOTE = 0.2  # It then doubles its steps for as long as its last model gets this share.

# These bound the cost.
_SAMPLED = 2**12  # The examples that stand for a larger set in the folds
_HELD_OUT, _HELD_OUT_SEQUENCES = 512, 128  # More would hardly sharpen the vote.
_STEADY_LABELS = 128  # So many measure the step's length. With 32, it varied by a factor of 10.


@dataclass(frozen=True)
class Outcome:
    trust: float = 0.0
    held_out_loss: float | None = None


@dataclass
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

    def run(self, start: list[Tensor], gradients: int, examples: int = _SAMPLED) -> Outcome:
        """Call it inside `changing_weights`, which supplies `start`."""
        val = self.val
        places = val.sample(max(examples * val.share, FOLDS * val.unit_size), 0)
        groups = Groups.find(val, places)
        if not can_cross_validate(groups):
            return Outcome()
        most = _HELD_OUT_SEQUENCES if val.has_sequences else _HELD_OUT
        folds = groups.divide(FOLDS, most)[: FOLDS if gradients else 2]  # Two serve a rehearsal.
        self._inspect(places, min(most, val.count))
        unchanged = [self._evaluate(self._held_out_batches(fold)) for fold in folds]
        first_loss = val.checked(mean_loss(_joined(unchanged)))
        to_own_batches = self._correction_for_batch_size(first_loss)

        self._start, self._first_loss = start, first_loss
        self._descent = NormalisedMomentum(self.parameters)
        self._times = self._prepare_descent(folds[0], _joined(unchanged[1:]), gradients)
        hide = True if val.ranks.rank else None
        with tqdm(desc="Steering", unit=" steps", delay=2, leave=False, disable=hide) as self._bar:
            held_out = self._cross_validate(folds, unchanged)
            votes = held_out.votes()
            self._fit_whole_set(votes, _joined(unchanged))
        del self._descent, self._start

        trust = 1 - votes[0]
        self._norms.update(places, trust)
        gain, loss = held_out.gain_and_loss(votes, 1 / (votes[0] + trust * SOFTENING))
        if self._head is not None:
            self.parameters.assign(self._head.mapped(self.parameters.tensors, gain, None))
        return Outcome(trust, to_own_batches(loss))

    def rehearse(self) -> None:
        """Make a very short move and undo it, so that a fault shows now and not at the end."""
        val = self.val
        with changing_weights(val.model, self.parameters, keep=False) as start:
            try_every_example(val)
            self.run(start, 0, max(3 * val.pass_size // 2, 16))

    def _inspect(self, places: Sequence[int], held_out_examples: float) -> None:
        """Find the output layer, the absent classes, and the statistics that may change."""
        val = self.val
        batches = list(val.on_device(val.draw(0, min(val.pass_size, 16))))
        layers = last_layers(val, batches)
        self._head = find_output_layer(val, batches, layers, self.parameters, held_out_examples)
        self._absent = find_absent(val, places, layers)
        # The statistics of a set that lacks many classes would not serve those classes.
        is_typical = all(mask.float().mean() <= 0.25 for mask in self._absent.values())
        self._norms = BatchNorms(val, self.may_change_statistics and is_typical)

    def _prepare_descent(self, fold: Fold, fitted: list[Result], gradients: int) -> list[int]:
        """Measure the step's length. Returns the steps after which the model is a candidate."""
        val = self.val
        labels = val.ranks.total(val.draw_size * val.labels_per_example)[0]
        draws = max(min(round(_STEADY_LABELS / labels), 4, gradients // 50), 1)
        origin = self._origin(fitted)
        self._descent.start(origin)
        steps = self._terms(origin, fold.fitted, 0)
        first = next(steps)
        size = len(first) - (1 - 1 / self._pull_interval)  # The gradients in a mean step

        def with_more_labels(terms: list[Term]) -> list[Term]:
            more = (other[0].batches for other in itertools.islice(steps, draws - 1))
            terms[0].batches.extend(itertools.chain.from_iterable(more))
            return terms

        self._descent.measure_length(map(with_more_labels, itertools.chain([first], steps)))
        most = max(int(((gradients - draws - len(first) + 1) / (FOLDS + 1) - 1) / size), 1)
        times = [2**k for k in range(1, most.bit_length()) if 1.4 * 2**k < most] + [most]
        return [0, *times] if self._head or self._norms.layers else times

    def _cross_validate(self, folds: list[Fold], unchanged: list[list[Result]]) -> HeldOut:
        held_out, average = HeldOut(), [torch.zeros_like(w) for w in self._start]
        for k, fold in enumerate(folds):
            batches, others = self._held_out_batches(fold), unchanged[:k] + unchanged[k + 1 :]
            held_out.begin_fold(unchanged[k])
            path = self._descend(fold.fitted, _joined(others), k, average, itertools.repeat(1.0))
            for count, time in enumerate(path, start=2):
                torch._foreach_add_(average, self._start)
                with self.parameters.replaced_by(average):
                    self._norms.update(fold.fitted)
                    self.val.update_spectral_norms(5)
                    held_out.add(self._evaluate(batches))
                torch._foreach_zero_(average)
                if time >= _LEAST_STEPS and held_out.votes(count)[-1] < _LEAST_VOTE:
                    break
        return held_out

    def _fit_whole_set(self, votes: list[float], results: list[Result]) -> None:
        """Descend on all examples, and leave the average of the candidates in the model."""
        last = max(k for k, vote in enumerate(votes) if vote)
        change = [torch.zeros_like(w) for w in self._start]
        for _ in self._descend(self.val.places, results, FOLDS, change, votes[1 : last + 1]):
            pass
        self.parameters.assign(self._start, change, 1.0)

    def _descend(
        self,
        places: Sequence[int],
        fitted: list[Result],
        seed: int,
        total: list[Tensor],
        weights: Iterable[float],
    ) -> Iterator[int]:
        """Add each candidate's change of the weights to `total`, and yield the steps so far.

        A candidate is the mean of the iterates since the last one, which is far less noisy than
        any one of them. It is multiplied by its entry in `weights`.
        """
        origin = self._origin(fitted)
        self._descent.start(origin)
        draws, spans = self._terms(origin, places, seed), itertools.pairwise([0, *self._times])
        for weight, (done, time) in zip(weights, spans, strict=False):
            for _ in range(count := max(time - done, 1)):
                if time:
                    self._descent.step(next(draws))
                    self._bar.update()
                for sum_, now, before in zip(
                    total, self.parameters.tensors, self._start, strict=True
                ):
                    sum_.add_(now - before, alpha=weight / count)
            yield time

    def _origin(self, fitted: list[Result]) -> list[Tensor]:
        """Where the descent starts, which is also the model that the pull holds it to."""
        if self._head is None:
            return self._start
        output_map = fit_output_map(fitted, self._head.width, self._absent.get(0))
        return self._head.mapped(self._start, *output_map)

    def _terms(
        self, origin: list[Tensor], places: Sequence[int], seed: int
    ) -> Iterator[list[Term]]:
        """What each step descends on: Φ, the pull and the limits."""
        val, train, mode = self.val, self.train, self._norms.mode
        loss = functools.partial(val.evaluator.loss, mode=mode)
        reference = functools.partial(self.parameters.replaced_by, origin)
        weight = 0.0 if train is None else _PULL_EXAMPLES / val.count
        pull = Pull(val.evaluator, reference, mode, abs(self._first_loss), weight, self._absent)
        size = max(val.pass_size // 2, min(val.pass_size, 2)) if val.is_additive else None
        seeds, interval = itertools.count(seed, FOLDS + 1), self._pull_interval
        inputs = train and train.prefetched(train.draw(k, size) for k in seeds)
        for step, batches in enumerate(val.prefetched(epochs(val, places, seed))):
            terms = [Term(val, batches, loss)]
            if train and inputs and step % interval == 0:
                terms.append(Term(train, next(inputs), pull, interval))
            elif self._absent:  # The trusted inputs are all that can hold the absent classes.
                terms.append(Term(val, list(batches), pull))
            yield terms + self.limit_terms(step)

    @property
    def _pull_interval(self) -> int:
        """A weak pull is applied only every few steps, with a weight to match, which saves time."""
        if self.train is None or self._absent:
            return 1
        return min(max(round(self.val.count / 100), 1), 4)

    def _held_out_batches(self, fold: Fold) -> list[Batch]:
        return list(self.val.on_device(self.val.parts(fold.held_out, 4)))

    def _evaluate(self, batches: list[Batch]) -> list[Result]:
        return evaluate(self.val, batches, self._head is not None)

    def _correction_for_batch_size(self, held_out_loss: float) -> Callable[[float], float]:
        """A loss over a whole batch depends on its size, and a fold may be smaller than a batch."""
        val = self.val
        if val.is_additive:
            return lambda loss: loss
        if isinstance(val.source, Examples) and not val.source.has_batch_size:
            sample = val.sample(_SAMPLED * val.share, 0)
            own = val.checked(val.mean(val.read(sample, val.model.batch_size)))
        else:
            own = val.checked(val.value(may_sample=True))
        if min(own, held_out_loss) > 0:
            return lambda loss: loss * own / held_out_loss
        return lambda loss: loss + own - held_out_loss


def _joined(by_fold: list[list[Result]]) -> list[Result]:
    return [result for results in by_fold for result in results]
