"""The end of a run: mends any limit that the last weights break, by as short a move as it can."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from torch import Tensor

from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.training import TrainingLoss
from .._ranks.shards import local
from .._warnings import warn
from .crossing import Violations, are_within, descend_across, furthest_share
from .rise import RiseLimit
from .starting_model import StartingModel
from .target import MARGIN, TargetLimit
from .tracked import LimitState, TrackedLimit

_MOST_STEPS_DOWN, _MOST_STEPS_UP, _MOST_PULLS = 128, 32, 1024
_ROUND, _RETREAT = 64, 0.025  # The steps of a round, and the share that is given up after the first
_TRIFLE = 0.02  # Of what was learnt. A retreat that gives up less is not worth a search for more.
_OVERSHOOT = 0.08  # How far under z a leader that has pushed may end, as a share of z


@dataclass
class Enforcement:
    """Call its methods inside `changing_weights`.

    Attributes:
        states: Each limit with its state, which describes the final weights afterwards.
        parameters: The leader's coordinates.
        trained: For every parameter that may be changed, its value when training ended.
        steps: The length of the run.
        move_share: Afterwards, the share of the move towards a trusted set that was kept.
    """

    states: Mapping[TrackedLimit, LimitState]
    parameters: Parameters
    trained: Mapping[Tensor, Tensor]
    train: TrainingLoss
    seed: int
    steps: int
    move_share: float = 1.0

    def run(self, has_moved: bool) -> None:
        """`has_moved` says that a move towards a trusted set has left the trained weights."""
        self._measure(self.states)
        if not self.parameters.parameters:
            return
        if not self._broken and not has_moved:
            self._give_back_overshoot()
        elif self._broken and (has_moved or any(isinstance(x, TargetLimit) for x in self._broken)):
            self._descend_or_shorten(has_moved)
            has_moved = True
        if any(isinstance(limit, RiseLimit) for limit in self._broken):
            self._retreat_or_descend(has_moved)

    @property
    def _broken(self) -> list[TrackedLimit]:
        return [limit for limit, state in self.states.items() if not limit.is_met(state)]

    def _measure(self, limits: Collection[TrackedLimit]) -> Violations:
        """Bring the states of these limits up to date."""
        for limit in limits:
            limit.measure(self.states[limit])
        return self._violations(limits)

    def _violations(self, limits: Collection[TrackedLimit]) -> Violations:
        return [limit.violation(self.states[limit]) for limit in limits]

    def _descend_or_shorten(self, has_moved: bool) -> None:
        start = self.parameters.clone() if has_moved else self._trained
        if not self._descend(self._broken, start, self._violations(self.states), _MOST_STEPS_DOWN):
            self.parameters.assign(start)
            del start
            if has_moved:
                self._shorten_move()
        self._measure(self.states)

    def _descend(
        self, broken: list[TrackedLimit], start: list[Tensor], at_start: Violations, most_steps: int
    ) -> bool:
        """Descend on the limits that bind. Returns whether that has made all of them hold."""
        weights = {
            limit: max(state.multiplier, (state.unit or 1.0) * (limit in broken))
            for limit, state in self.states.items()
        }

        def terms(step: int) -> list[Term]:
            seed = self.seed + step
            return [x.term(self.states[x], seed, w) for x, w in weights.items() if w]

        measure = functools.partial(self._measure, self.states)
        return descend_across(self.parameters, start, terms, measure, at_start, most_steps)

    def _shorten_move(self) -> None:
        """Keep as much of the move towards the trusted set as breaks no further limit."""
        parameters, trained, model = self.parameters, self._trained, self.train.model
        move = [now - before for now, before in zip(parameters.tensors, trained, strict=True)]
        statistics = [(own, ours, ours.clone()) for own, ours in model.state.statistics()]

        def go_to(share: float) -> None:
            parameters.assign(trained, move, share)
            for before, ours, after in statistics:
                ours.copy_(before.lerp(after, share))
            model.state.adopt_statistics(model.ranks)

        go_to(0.0)
        self._measure(self.states)
        held = [limit for limit in self.states if limit not in self._broken]
        within, measure = self._violations(held), functools.partial(self._measure, held)
        go_to(1.0)
        if not are_within(beyond := measure()):
            self.move_share = furthest_share(go_to, measure, within, beyond)
            go_to(self.move_share)

    def _retreat_or_descend(self, has_moved: bool) -> None:
        """Go back towards the starting model, at which every rise is 0.

        That always works, but it can undo much of the training. A descent is then tried as well,
        for as many steps as the retreat would undo.
        """
        rises = [limit for limit in self.states if isinstance(limit, RiseLimit)]
        start, broken, at_end = rises[0].start, self._broken, self._violations(self.states)
        weights = {p: local(p).clone() for p in self.trained} if has_moved else self.trained
        retreat_to = functools.partial(start.interpolate, weights, start.present_statistics())

        def training_loss_at(share: float) -> float:
            retreat_to(share)
            return self.train.estimate(self.seed)

        within = [limit.violation(LimitState(0.0, 0.0)) for limit in rises]
        tightest = max(rises, key=lambda limit: limit.violation(self.states[limit]))
        measure = functools.partial(self._measure, rises)
        kept = furthest_share(retreat_to, measure, within, self._violations(rises))
        if not has_moved and kept < 1 - _TRIFLE:
            untrained, retreated, trained = map(training_loss_at, (0.0, kept, 1.0))
            is_costly = retreated - trained > _TRIFLE * (untrained - trained)
            most_steps = min(max(round((1 - kept) * self.steps), 2), _MOST_PULLS)
            has_descended = is_costly and self._descend_in_rounds(broken, start, at_end, most_steps)
            if has_descended and self.train.estimate(self.seed) < retreated:
                self._measure(self.states)
                return
        retreat_to(kept)
        self._measure(self.states)
        if kept < 0.5:
            warn(
                f"To keep max_rise={tightest.max_rise} on {tightest.data.name}, the weights went "
                f"{1 - kept:.0%} of the way back to their start, so little was learnt. Raise the "
                "limit, keep more examples, or train for longer."
            )

    def _descend_in_rounds(
        self,
        broken: list[TrackedLimit],
        start: StartingModel,
        at_start: Violations,
        most_steps: int,
    ) -> bool:
        """After each round that fails, go a growing share of the way back to the starting model.

        The next round mends what that does to BatchNorm's fit, which a retreat alone cannot.
        """
        rounds = max(most_steps // _ROUND, 1)
        for done in range(rounds):
            if done:
                present = {p: local(p) for p in self.trained}
                start.interpolate(present, start.present_statistics(), 1 - _RETREAT * done)
                at_start = self._measure(self.states)
            here = self.parameters.clone() if done else self._trained
            if are_within(at_start) or self._descend(broken, here, at_start, most_steps // rounds):
                return True
            del here
        return False

    def _give_back_overshoot(self) -> None:
        """If the losses lie far under their targets, descend on J0 until one is near again."""
        train = self.train
        for limit, state in self.states.items():
            if not isinstance(limit, TargetLimit):
                return
            if state.unit and limit.violation(state) > -_OVERSHOOT:
                return
        above_aim = [violation + MARGIN for violation in self._violations(self.states)]
        has_pushed = any(state.unit for state in self.states.values())
        if not (has_pushed and train.source.is_complete and are_within(above_aim)):
            return
        loss_of = functools.partial(train.evaluator.loss, mode=train.evaluator.gradient_mode)
        trained, unused = self._trained, self.seed + _MOST_STEPS_UP + 1
        before = train.estimate(unused)
        is_near = descend_across(
            self.parameters,
            trained,
            lambda step: [Term(train, train.draw(self.seed + step), loss_of)],
            lambda: [violation + MARGIN for violation in self._measure(self.states)],
            above_aim,
            _MOST_STEPS_UP,
        )
        if not (is_near and train.estimate(unused) < before):
            self.parameters.assign(trained)
        self._measure(self.states)

    @property
    def _trained(self) -> list[Tensor]:
        return [self.trained[p] for p in self.parameters.parameters]
