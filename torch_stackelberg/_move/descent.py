"""The descent on the trusted set, while a pull holds the outputs on training inputs."""

import functools
import itertools
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from .._data.batches import Batch
from .._model.module_state import Mode
from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.logits import Logits
from .._objective.momentum import NormalisedMomentum
from .._objective.pull import Pull
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss

FOLDS = 4  # Two fit too little of the set; eight cost twice as much and did no better.
_PULL_EXAMPLES = 15.0  # The pull weighs as much as so many trusted examples.
_MOST_MOMENTUM = 0.9  # A descent that goes on for long has a poorly conditioned loss.
_STEADY_LABELS = 128  # So many measure the step's length. With 32, it varied by a factor of 10.


@dataclass(frozen=True)
class MoveLoss:
    """What the descent minimises: Φ, the pull, and the terms of any limits.

    Attributes:
        train: Supplies the inputs of the pull. Without it there is no pull.
        loss_size: A typical value of Φ.
        logits, absent: As `Pull` takes them.
        limit_terms: Gives, for a seed, the terms by which limits hold the descent back.
    """

    val: ValidationLoss
    train: TrainingLoss | None
    mode: Mode
    loss_size: float
    logits: Logits | None
    absent: dict[int, Tensor]
    limit_terms: Callable[[int], list[Term]]

    @property
    def pull_interval(self) -> int:
        """A weak pull is applied only every few steps, with a weight to match, which saves time."""
        if self.train is None or self.absent:
            return 1
        return min(max(round(self.val.count / 100), 1), 4)

    def steps(
        self,
        parameters: Parameters,
        origin: list[Tensor],
        places: Sequence[int],
        seed: int,
        pull_share: Callable[[], float] = lambda: 1.0,
    ) -> Iterator[list[Term]]:
        """The terms of one step after another, on these trusted examples. Φ's comes first.

        `pull_share` gives the present factor on the pull. Absent classes keep their full weight.
        """
        val, train, interval = self.val, self.train, self.pull_interval
        loss = functools.partial(val.evaluator.loss, mode=self.mode)
        reference = functools.partial(parameters.replaced_by, origin)
        weight = 0.0 if train is None else _PULL_EXAMPLES / val.count
        pull = Pull(
            val.evaluator, reference, self.mode, self.loss_size, self.logits, weight, self.absent
        )
        size = max(val.pass_size // 2, min(val.pass_size, 2)) if val.is_additive else None
        seeds = itertools.count(seed, FOLDS + 1)
        inputs = train and train.prefetched(train.draw(k, size) for k in seeds)
        for step, batches in enumerate(val.prefetched(epochs(val, places, seed))):
            terms, pull = [Term(val, batches, loss)], replace(pull, weight=weight * pull_share())
            if train and inputs and step % interval == 0:
                terms.append(Term(train, next(inputs), pull, interval))
            elif self.absent:  # The trusted inputs are all that can hold the absent classes.
                terms.append(Term(val, list(batches), pull))
            yield terms + self.limit_terms(step)


class TrustedDescent:
    """Changes `parameters` in place. Each descent begins at an *origin*, to which the pull holds.

    A *candidate* is the mean of the iterates since the last candidate, which is far less noisy than
    any one of them.

    Attributes:
        times: The steps after which there is a candidate. The one after 0 steps is the origin.
    """

    def __init__(
        self,
        loss: MoveLoss,
        parameters: Parameters,
        start: list[Tensor],
        origin: list[Tensor],
        places: Sequence[int],
        gradients: int,
        counts_origin: bool,
    ) -> None:
        """Measure the step's length on `places`, and share out the gradients between all descents.

        With `counts_origin`, the origin is the first candidate.
        """
        self._loss, self._parameters, self._start = loss, parameters, start
        self._momentum, val = NormalisedMomentum(parameters, _MOST_MOMENTUM), loss.val
        labels = val.ranks.total(val.draw_size * val.labels_per_example)[0]
        draws = max(min(round(_STEADY_LABELS / labels), 4, gradients // 50), 1)
        self._momentum.start(origin)
        steps = loss.steps(self._parameters, origin, places, 0)
        first = next(steps)

        def with_more_labels(terms: list[Term]) -> list[Term]:
            more = (other[0].batches for other in itertools.islice(steps, draws - 1))
            terms[0].batches.extend(itertools.chain.from_iterable(more))
            return terms

        self._momentum.measure_length(map(with_more_labels, itertools.chain([first], steps)))
        spent = draws + len(first) - 1
        per_descent = (gradients - spent) / (FOLDS + 1) - 1
        per_step = len(first) - 1 + 1 / loss.pull_interval
        last = max(int(per_descent / per_step), 1)
        # A power of 2 that lies just before the last step would add little.
        times = [2**k for k in range(1, last.bit_length()) if 2 ** (k + 0.5) < last]
        self.times = [0] * counts_origin + times + [last]

    @property
    def can_descend(self) -> bool:
        return self._momentum.length > 0

    def candidates(
        self,
        origin: list[Tensor],
        places: Sequence[int],
        seed: int,
        total: list[Tensor],
        weights: Iterable[float],
        pull_share: Callable[[int], float],
        advance: Callable[[int], object],
    ) -> Iterator[int]:
        """Add each candidate's change from the start to `total`, and yield the steps so far.

        The change is multiplied by its entry in `weights`. The descent ends when those run out.
        `pull_share` gives the factor on the pull once so many candidates have been reached.
        """
        self._momentum.start(origin)
        share, stages = 1.0, enumerate(itertools.pairwise([0, *self.times]))
        steps = self._loss.steps(self._parameters, origin, places, seed, lambda: share)
        for weight, (reached, (done, time)) in zip(weights, stages, strict=False):
            share = pull_share(reached)
            for _ in range(count := max(time - done, 1)):
                if time:
                    self._momentum.step(next(steps))
                    advance(1)
                present = self._parameters.tensors
                for change, now, before in zip(total, present, self._start, strict=True):
                    change.add_(now - before, alpha=weight / count)
            yield time


def epochs(data: ValidationLoss, places: Sequence[int], seed: int) -> Iterator[list[Batch]]:
    """The batches of one gradient after another, which go through `places` in random orders."""
    chance, count = random.Random(seed), data.units(data.draw_size)
    while True:
        order = chance.sample(places, min(len(places), 2**16))
        for first in range(0, max(len(order), 1), count):
            drawn = order[first : first + count]
            drawn += order[: min(count - len(drawn), first)]  # The last draw is filled up.
            yield list(data.read(drawn, data.pass_size, chance.randrange(2**31)))
