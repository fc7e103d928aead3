"""The end of a run: measures the limits, and mends any that the last weights break.

The repair descends on the limits that bind. It then interpolates between weights that break the
limits and weights that keep them, and stops just where they hold.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.momentum import NormalisedMomentum
from .._objective.training import TrainingLoss
from .._progress import showing_progress
from .._ranks.shards import local
from .._warnings import warn
from .crossing import MOST_TRIALS, Violations, are_within, furthest_share
from .starting_model import StartingModel
from .tracked import LimitState, TrackedLimit

_STEPS_FOR_TARGET = 128  # A target may have no other way to be met.
_ROUND, _MOST_ROUNDS = 64, 16  # The steps of one descent for `max_rise`
_STEP_BACK = 0.025  # The share of the training that the first round gives up if it fails
_COMPARED_BATCHES = 4


class Point(NamedTuple):
    weights: Mapping[Tensor, Tensor]  # This rank's part of each parameter
    statistics: list[Tensor]


@dataclass
class Repair:
    """Call `run` inside `changing_weights`.

    Attributes:
        states: Each limit with its state, which describes the final weights afterwards.
        parameters: The leader's coordinates.
        trained: For every parameter that may be changed, its value when training ended.
        has_moved: Whether a move towards a trusted set has left those values.
        steps: The length of the run.
        move_share: Afterwards, the share of that move that was kept.
    """

    states: Mapping[TrackedLimit, LimitState]
    train: TrainingLoss
    parameters: Parameters
    trained: Mapping[Tensor, Tensor]
    start: StartingModel | None
    has_moved: bool
    seed: int
    steps: int
    move_share: float = 1.0

    def run(self) -> None:
        length, rounds = _STEPS_FOR_TARGET, 1
        if all(limit.is_about_new_data for limit in self.states):
            length = min(self.steps // 4 + 1, _ROUND)
            rounds = 1 if self.has_moved else min(max(self.steps // _ROUND, 1), _MOST_ROUNDS)
        total = rounds * (length + length.bit_length() + 3) + 3 * (MOST_TRIALS + 2)
        with showing_progress("Checking the limits", total, self.train.ranks.rank) as self._advance:
            first = self._measure()
            if needs_repair := not are_within(first) and self.parameters.parameters:
                loss = self._training_loss()
                self._mend(length, rounds)
        lost = max(0.0, self._training_loss() - loss) if needs_repair else 0.0
        for (limit, state), excess in zip(self.states.items(), first, strict=True):
            state.repaired = max(0.0, excess - limit.excess(state)) if excess > 0 else 0.0
            state.taken_back = lost if state.repaired else 0.0
        if lost and self.start and not self.has_moved:
            with self.start.in_place():
                learnt = self._training_loss() - loss
            if lost > learnt / 2 > 0:
                warn(
                    f"Keeping the limits took back {min(lost / learnt, 1):.0%} of the fall in the "
                    "training loss, so little was learnt. Raise max_rise, keep more examples, or "
                    "train for longer."
                )

    def _mend(self, length: int, rounds: int) -> None:
        """Later rounds start further back, and mend what going back does to BatchNorm's fit."""
        statistics = self.train.model.state.statistics()
        trained = Point(self.trained, [own for own, _ in statistics])
        start = self.start and Point(self.start.weights, self.start.statistics)
        self._descend(self._here() if self.has_moved else trained, length)
        for done in range(1, rounds):
            if start and not are_within(self._violations()):
                self._go_between(start, self._here(), 1 - _STEP_BACK * done)
                if not are_within(self._measure()):
                    self._descend(self._here(), length)
        for earlier in (trained if self.has_moved else None, start):
            self.move_share *= self._retreat(earlier) if earlier else 1.0

    def _training_loss(self) -> float:
        most = self.train.model.largest_pass  # It is finite once memory has run out.
        size = int(most) if most < math.inf else None
        draws = (self.train.draw(self.seed + k, size) for k in range(_COMPARED_BATCHES))
        return self.train.mean(itertools.chain(*draws)) or 0.0

    def _violations(self) -> Violations:
        return [limit.excess(state) for limit, state in self.states.items()]

    def _measure(self) -> Violations:
        for limit, state in self.states.items():
            limit.measure(state, self.steps)
        self._advance()
        return self._violations()

    def _here(self) -> Point:
        statistics = [ours.clone() for _, ours in self.train.model.state.statistics()]
        return Point({p: local(p).clone() for p in self.trained}, statistics)

    def _go_between(self, first: Point, last: Point, share: float) -> None:
        for p, end in last.weights.items():
            torch.lerp(first.weights[p].to(end), end, share, out=local(p))
        statistics = self.train.model.state.statistics()
        for (_, ours), a, b in zip(statistics, first.statistics, last.statistics, strict=True):
            ours.copy_(a.to(b).lerp(b, share))
        self.train.model.state.adopt_statistics(self.train.model.ranks)

    def _descend(self, origin: Point, most_steps: int) -> None:
        """It measures after steps 1, 2, 4, ... and the last. It is undone if it misses a target."""
        beyond = self._violations()
        factors = {
            limit: max(state.multiplier, 0.0 if violation <= 0 else state.unit or 1.0)
            for (limit, state), violation in zip(self.states.items(), beyond, strict=True)
        }
        # With λ = 0, a limit gives one loss: its labels, unless they are memorised.
        states = {limit: replace(state, multiplier=0.0) for limit, state in self.states.items()}

        def terms(step: int) -> list[Term]:
            seed = self.seed + step
            return [t for x, f in factors.items() if f for t in x.terms(states[x], seed, f)]

        descent = NormalisedMomentum(self.parameters)
        descent.start([origin.weights[p] for p in self.parameters.parameters])
        descent.measure_length(map(terms, itertools.count()))
        for done in range(1, most_steps + 1):
            descent.step(terms(done))
            self._advance()
            if (done.bit_count() == 1 or done == most_steps) and are_within(self._measure()):
                del descent
                self._interpolate(self._here(), origin, beyond)
                return
        pairs = zip(self.states, beyond, self._violations(), strict=True)
        if not all(now <= 0 or (x.is_about_new_data and now < was) for x, was, now in pairs):
            self._go_between(origin, origin, 1.0)
            self._measure()

    def _retreat(self, earlier: Point) -> float:
        """Go back towards earlier weights as far as the limits need. Returns the share kept."""
        if are_within(beyond := self._violations()):
            return 1.0
        here = self._here()
        self._go_between(earlier, here, 0.0)
        self._measure()
        return self._interpolate(earlier, here, beyond)

    def _interpolate(self, here: Point, goal: Point, beyond: Violations) -> float:
        """Go towards `goal`, whose violations are `beyond`, while no further limit breaks."""
        within, visited = self._violations(), [0.0]

        def held(violations: Violations) -> Violations:
            return [x for x, first in zip(violations, within, strict=True) if first <= 0]

        def measure_at(share: float) -> Violations:
            self._go_between(here, goal, share)
            visited.append(share)
            return held(self._measure())

        ends = held(within), held(beyond)
        share = 1.0 if are_within(ends[1]) else furthest_share(measure_at, *ends)
        if share != visited[-1]:
            measure_at(share)
        return share
