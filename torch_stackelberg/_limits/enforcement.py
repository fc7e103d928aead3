"""The end of a run: mends any limit that the last weights break, by as short a move as it can."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torch import Tensor

from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.training import TrainingLoss
from .._ranks.shards import local
from .._warnings import warn
from .crossing import bisect, descend_across, furthest_share
from .rise import RiseLimit, upper_bound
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
        broken = self._measure()
        if not self.parameters.parameters:
            return
        if not broken and not has_moved:
            self._give_back_overshoot()
        elif broken and (has_moved or any(isinstance(limit, TargetLimit) for limit in broken)):
            self._descend_or_shorten(broken, has_moved)
            broken, has_moved = self._measure(), True
        if any(isinstance(limit, RiseLimit) for limit in broken):
            self._retreat_or_descend(broken, has_moved)

    def _measure(self) -> list[TrackedLimit]:
        """Bring every state up to date, and list the limits that are not met."""
        for limit, state in self.states.items():
            limit.measure(state)
        return [limit for limit, state in self.states.items() if not limit.is_met(state)]

    def _descend_or_shorten(self, broken: list[TrackedLimit], has_moved: bool) -> None:
        start = self.parameters.clone() if has_moved else self._trained(self.parameters)
        if self._descend(broken, start, _MOST_STEPS_DOWN):
            return
        self.parameters.assign(start)
        del start
        if has_moved:
            self._shorten_move()

    def _descend(self, broken: list[TrackedLimit], start: list[Tensor], most_steps: int) -> bool:
        """Descend on the limits that bind. Returns whether that has made all of them hold."""
        weights = {
            limit: max(state.multiplier, (state.unit or 1.0) * (limit in broken))
            for limit, state in self.states.items()
        }

        def terms(step: int) -> list[Term]:
            seed = self.seed + step
            return [x.term(self.states[x], seed, w, False) for x, w in weights.items() if w]

        return descend_across(
            self.parameters, start, terms, lambda: not self._measure(), most_steps
        )

    def _shorten_move(self) -> None:
        """Keep as much of the move towards the trusted set as breaks no further limit."""
        parameters, trained = self.parameters, self._trained(self.parameters)
        move = [now - before for now, before in zip(parameters.tensors, trained, strict=True)]
        model = self.train.model
        statistics = [(own, ours, ours.clone()) for own, ours in model.state.statistics()]

        def broken_at(share: float) -> set[TrackedLimit]:
            parameters.assign(trained, move, share)
            for before, ours, after in statistics:
                ours.copy_(before.lerp(after, share))
            model.state.adopt_statistics(model.ranks)
            return set(self._measure())

        broken_anyway = broken_at(0.0)
        if broken_at(1.0) - broken_anyway:
            self.move_share = bisect(lambda share: bool(broken_at(share) - broken_anyway))[0]
            broken_at(self.move_share)

    def _retreat_or_descend(self, broken: list[TrackedLimit], has_moved: bool) -> None:
        """Go back towards the starting model, at which every rise is 0.

        That always works, but it can undo much of the training. A descent is then tried as well,
        for as many steps as the retreat would undo.
        """
        start = next(limit.start for limit in self.states if isinstance(limit, RiseLimit))
        weights = {p: local(p).clone() for p in self.trained} if has_moved else self.trained
        retreat_to = functools.partial(start.interpolate, weights, start.present_statistics())

        def training_loss_at(share: float) -> float:
            retreat_to(share)
            return self.train.estimate(self.seed)

        kept, tightest = self._furthest_share(retreat_to)
        if not has_moved and kept < 1 - _TRIFLE:
            untrained, retreated, trained = map(training_loss_at, (0.0, kept, 1.0))
            is_costly = retreated - trained > _TRIFLE * (untrained - trained)
            most_steps = min(max(round((1 - kept) * self.steps), 2), _MOST_PULLS)
            has_descended = is_costly and self._descend_in_rounds(broken, start, most_steps)
            if has_descended and self.train.estimate(self.seed) < retreated:
                self._measure()
                return
        retreat_to(kept)
        self._measure()
        if kept < 0.5:
            warn(
                f"To keep max_rise={tightest.max_rise} on {tightest.data.name}, the weights went "
                f"{1 - kept:.0%} of the way back to their start, so little was learnt. Raise the "
                "limit, keep more examples, or train for longer."
            )

    def _descend_in_rounds(
        self, broken: list[TrackedLimit], start: StartingModel, most_steps: int
    ) -> bool:
        """After each round that fails, go a growing share of the way back to the starting model.

        The next round mends what that does to BatchNorm's fit, which a retreat alone cannot.
        """
        rounds = max(most_steps // _ROUND, 1)
        for done in range(1, rounds + 1):
            here = self.parameters.clone() if done > 1 else self._trained(self.parameters)
            if self._descend(broken, here, most_steps // rounds):
                return True
            del here
            present = {p: local(p) for p in self.trained}
            start.interpolate(present, start.present_statistics(), 1 - _RETREAT * done)
        return False

    def _furthest_share(self, retreat_to: Callable[[float], None]) -> tuple[float, RiseLimit]:
        """The share of the way from the start that keeps every rise, and the limit that sets it."""
        rises = {x: state for x, state in self.states.items() if isinstance(x, RiseLimit)}
        at_end = {limit: upper_bound(state) for limit, state in rises.items()}

        def bound_at(limit: RiseLimit, so_far: float, share: float) -> float:
            retreat_to(so_far * share)
            limit.measure(rises[limit])
            return upper_bound(rises[limit])

        kept, tightest = 1.0, next(iter(rises))
        for limit in rises:
            along = functools.partial(bound_at, limit, kept)
            bound = at_end[limit] if kept == 1 else along(1.0)
            if not bound <= limit.max_rise:
                kept, tightest = kept * furthest_share(along, bound, limit.max_rise), limit
        return kept, tightest

    def _give_back_overshoot(self) -> None:
        """If the losses lie far under their targets, descend on J0 until one is near again."""
        train, targets = self.train, {}
        for limit, state in self.states.items():
            if not isinstance(limit, TargetLimit):
                return
            if state.unit and state.val_loss > limit.target - _OVERSHOOT * abs(limit.target):
                return
            targets[limit] = limit.target - MARGIN * abs(limit.target)
        if not any(state.unit for state in self.states.values()) or not train.source.is_complete:
            return
        loss_of = functools.partial(train.evaluator.loss, mode=train.evaluator.gradient_mode)
        trained, unused = self._trained(self.parameters), self.seed + _MOST_STEPS_UP + 1
        before = train.estimate(unused)
        is_near = descend_across(
            self.parameters,
            trained,
            lambda step: [Term(train, train.draw(self.seed + step), loss_of)],
            lambda: not all(limit.data.value() <= aim for limit, aim in targets.items()),
            _MOST_STEPS_UP,
            stop_short=True,
        )
        if not (is_near and train.estimate(unused) < before):
            self.parameters.assign(trained)
        self._measure()

    def _trained(self, parameters: Parameters) -> list[Tensor]:
        return [self.trained[p] for p in parameters.parameters]
