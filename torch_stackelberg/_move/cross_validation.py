"""The move without a target: fit the trusted set as far as held-out examples gain from it."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm import tqdm

from .._objective.batches import Batch
from .._objective.problem import Problem
from .._objective.stake import Stake
from .._warnings import warn
from .batch_norms import BatchNorms, Statistics
from .choice import SHARES, Choice, best_share, choose, is_clearly_lower, tempered
from .descent import Descent
from .folds import FOLDS, Fold, divide
from .logits import Logits

GRADIENTS = 400  # What a move may take if no budget says otherwise.
LEAST_EXAMPLES = 8  # Two to hold out in each fold
# These three were chosen on held-out sets: see "How the defaults were chosen" in the benchmarks.
_FIRST_STEPS = 16  # Per fold. The first fold goes on while held-out examples ask for more.
_STEP = 0.35  # Of the length that is best for one step. More derails a model after a strong shift.
_STRETCH = 1.2  # At the least. Accuracy peaks further along the mean than along one fold.
_WHOLE = 0.85  # A share above this lies nearest to the move's end, or beyond it.
_STEADY = 128  # Labels that measure the step's length. With 32, it varied by a factor of 10.
_SOFT = 0.5  # The scale of the logits during the descent
_SAMPLED = (512, 2**14)  # The range of the sample that stands for a larger set, in examples
_HELD_OUT = 512  # Each is evaluated at every share, and more would hardly sharpen the choice.
_HELD_OUT_SEQUENCES = 128  # Each of these holds many labels.
_CALIBRATED = 128  # About so many examples give BatchNorm its statistics.
_PARTS = 4  # Per fold, so that their spread gives a standard error


@dataclass
class Outcome:
    trust: float = 0.0
    held_out_loss: float | None = None


@dataclass
class _Moves:
    """What the folds have done, between them."""

    total: list[Tensor]  # The sum of their moves
    distance: float  # The sum of those moves' lengths
    rows: list[Tensor]  # The held-out losses along each


def warn_if_too_few(examples: float, units: float) -> bool:
    if examples >= LEAST_EXAMPLES and units > 1:
        return False
    cause = (
        f"has only {examples:.0f} distinct examples that can be held out. Pass at least "
        f"{LEAST_EXAMPLES}, with two of a class"
        if examples < LEAST_EXAMPLES
        else "is one batch, whose loss changes if it is divided. Pass several batches"
    )
    warn(
        f"The leader will not move the weights, since it cannot cross-validate: val_data {cause}; "
        "or pass a target, which needs none.",
    )
    return True


class CrossValidation:
    """Changes the weights in place. `start` is a copy of them, and stays as it is."""

    def __init__(self, problem: Problem, stake: Stake, start: list[Tensor], gradients: int) -> None:
        self.problem, self.stake, self.start, self.origin = problem, stake, start, list(start)
        labels = problem.ranks.total(problem.draw_size * problem.mass_per_example)[0]
        draws = min(round(_STEADY / labels), 4)
        # Small batches are joined to measure the length, if the budget has room for that.
        self.probed = draws if 1 < draws <= gradients - FOLDS * _FIRST_STEPS else 0
        self.most_steps = max((gradients - self.probed) // FOLDS, 2)
        self.logits = Logits(problem)

    def run(self) -> Outcome:
        problem, val = self.problem, self.problem.val
        usable = FOLDS * self.most_steps * problem.draw_size // 4
        places = val.sample(min(max(usable, _SAMPLED[0]), _SAMPLED[1]), 0)
        most = _HELD_OUT if problem.mass_per_example < 16 else _HELD_OUT_SEQUENCES
        folds, examples = divide(val, places, self.logits.survey(places), most)
        if warn_if_too_few(examples, len(folds)):
            return Outcome()
        self._temper(folds)
        # The statistics of a set that lacks classes would not serve those classes.
        is_whole = problem.coordinates.shared and not self.logits.lacks_classes
        self.norms = BatchNorms(problem, is_whole)
        moves, choice = self._fit(folds)
        if not math.isfinite(choice.loss):
            self.stake.put(self.start)
            return Outcome()
        share = choice.share * self._stretch(moves)
        self.stake.put(self.origin, moves.total, max(share, 1.0) / len(folds))
        self.norms.put(self._statistics(places), min(share, 1.0))
        self.stake.put(self.origin, moves.total, share / len(folds))
        self._scale_head(self.stake.weights, choice.gain)
        return Outcome(min(choice.share, 1.0), choice.loss)

    def _stretch(self, moves: _Moves) -> float:
        """Averaging shortens the folds' move, by up to √FOLDS. A classifier gets that back."""
        length = self.stake.length(moves.total) if self.logits.is_classifier else 0.0
        return min(max(moves.distance / length, _STRETCH), math.sqrt(FOLDS)) if length else 1.0

    def _temper(self, folds: list[Fold]) -> None:
        """Scale the output layer first, so that no step is spent on mere overconfidence.

        A model that is about as sure as it should be is made less so. Otherwise only the few
        examples that it gets wrong would have a gradient, and the descent would memorise those.
        """
        problem, val = self.problem, self.problem.val
        self.logits.find_head(self.stake, self.start)
        if self.logits.head:
            places = [place for fold in folds for place in fold.held_out]
            rows = val.rows(val.read(places, problem.pass_size), self.logits.measure)
            for k in self.logits.head:
                self.origin[k] = self.origin[k].clone()
            best = tempered(val.pooled(rows)).gain
            self._scale_head(self.origin, min(best, _SOFT * max(best, 1.0)))

    def _scale_head(self, tensors: list[Tensor], gain: float) -> None:
        for k in self.logits.head:
            tensors[k].mul_(gain)

    def _fit(self, folds: list[Fold]) -> tuple[_Moves, Choice]:
        loss_of = functools.partial(self.logits.loss, mode=self.norms.mode)
        descent = Descent(self.problem.val, self.stake, loss_of)
        steps = min(_FIRST_STEPS, self.most_steps)
        with tqdm(
            desc="Steering",
            total=len(folds) * steps,
            unit="step",
            delay=2,
            leave=False,
            disable=True if self.problem.ranks.rank else None,
        ) as self.bar:
            if self.probed:
                draws = itertools.islice(folds[0].draws(self.problem), self.probed)
                descent.start(self.origin)
                descent.step([batch for draw in draws for batch in draw], 0.0)
            steps, move, rows = self._pilot(descent, folds[0], steps)
            moves = _Moves([tensor.clone() for tensor in move], self.stake.length(move), rows)
            self._add(moves, descent, folds[1:], steps)
            # The first fold's examples are too few to see a small gain, so all of them get a say.
            choice = choose(self.problem.val.pooled(moves.rows))
            if choice.share > _WHOLE and steps + 2 * steps <= self.most_steps:
                torch._foreach_zero_(moves.total)
                moves = _Moves(moves.total, 0.0, [])
                self._add(moves, descent, folds, 2 * steps)
                choice = choose(self.problem.val.pooled(moves.rows))
        return moves, choice

    def _add(self, moves: _Moves, descent: Descent, folds: list[Fold], steps: int) -> None:
        self.bar.total = self.bar.n + len(folds) * steps
        for fold in folds:
            descent.start(self.origin)
            self._descend(descent, fold.draws(self.problem), steps)
            torch._foreach_add_(moves.total, move := descent.move())
            moves.distance += self.stake.length(move)
            moves.rows += self._along(move, fold)

    def _pilot(
        self, descent: Descent, fold: Fold, steps: int
    ) -> tuple[int, list[Tensor], list[Tensor]]:
        """The first fold finds the move's length, by doubling it while that clearly pays.

        A model that is far from the trusted data needs a path that bends, which no share of a
        straight move can show. So the whole move is compared with that of half as many steps.
        """
        draws, done, has_retried, shorter = fold.draws(self.problem), 0, False, None
        steps //= 2
        descent.start(self.origin)
        while True:
            self._descend(descent, draws, steps - done)
            rows = self._along(move := descent.move(), fold)
            table = self.problem.val.pooled(rows)
            is_first_trial = not (done or has_retried)
            if is_first_trial and best_share(table) <= SHARES[1] and _has_overshot(table):
                descent.start(self.origin)
                descent.length, has_retried = descent.length / 4, True
            elif steps < self.most_steps and (shorter is None or is_clearly_lower(table, shorter)):
                descent.go_on()
                done, steps, shorter = steps, min(2 * steps, self.most_steps), table
            else:
                return steps, move, rows

    def _descend(self, descent: Descent, draws: Iterator[list[Batch]], steps: int) -> None:
        for batches in itertools.islice(draws, steps):
            descent.step(batches, _STEP)
            self.bar.update()

    def _statistics(self, places: Sequence[int]) -> Statistics:
        """BatchNorm's, at the present weights."""
        val = self.problem.val
        sample = places[:: max(len(places) // val.units(_CALIBRATED), 1)]
        return self.norms.measure(val.read(sample, self.problem.pass_size))

    def _along(self, move: list[Tensor], fold: Fold) -> list[Tensor]:
        """For each held-out part of this rank, its row at every share."""
        problem, val = self.problem, self.problem.val
        size = max(math.ceil(len(fold.held_out) * val.unit_size / _PARTS), 2)
        parts, columns = list(val.read(fold.held_out, min(size, problem.pass_size))), []
        ends = self._statistics(fold.fitted)
        for share in SHARES:
            self.stake.put(self.origin, move, share)
            self.norms.put(ends, share)
            problem.settle(5)
            columns.append(val.rows(parts, self.logits.measure))
        return [torch.stack(row) for row in zip(*columns, strict=True)]


def _has_overshot(table: Tensor) -> bool:
    """Whether the grid is too coarse: the loss has grown by half at a fifth of the way."""
    start, later = (tempered(table[:, SHARES.index(share)]).mean for share in (0.0, 0.2))
    return later - start > abs(start) / 2
