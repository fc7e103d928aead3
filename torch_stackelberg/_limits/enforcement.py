"""The end of a run: mends any limit that the last weights break, by as short a move as it can."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from .._model.parameters import Parameters
from .._objective.gradients import Term
from .._objective.training import TrainingLoss
from .._ranks.shards import local
from .._warnings import warn
from .crossing import bisect, descend_across, furthest_share
from .rise import RiseLimit, upper_bound
from .target import MARGIN, TargetLimit
from .tracked import LimitState, TrackedLimit

_MOST_STEPS_DOWN, _MOST_STEPS_UP = 128, 32
_OVERSHOOT = 0.08  # How far under z a leader that has pushed may end, as a share of z


@dataclass
class Enforcement:
    """Call its methods inside `changing_weights`.

    Attributes:
        states: Each limit with its state, which describes the final weights afterwards.
        parameters: The leader's coordinates.
        trained: For every parameter that may be changed, its value when training ended.
    """

    states: Mapping[TrackedLimit, LimitState]
    parameters: Parameters
    trained: Mapping[Tensor, Tensor]
    train: TrainingLoss
    seed: int

    def run(self, has_moved: bool) -> None:
        """`has_moved` says that a move towards a trusted set has left the trained weights."""
        broken = self.broken()
        if not self.parameters.parameters:
            return
        if not broken and not has_moved:
            self._give_back_overshoot()
        elif broken and (has_moved or any(isinstance(limit, TargetLimit) for limit in broken)):
            has_moved = self._descend(broken, has_moved)
            broken = self.broken()
        if any(isinstance(limit, RiseLimit) for limit in broken):
            self._retreat(has_moved)

    def broken(self) -> list[TrackedLimit]:
        """Measure every limit, and list those that are not met."""
        for limit, state in self.states.items():
            limit.measure(state)
        return [limit for limit, state in self.states.items() if not limit.is_met(state)]

    def _descend(self, broken: list[TrackedLimit], has_moved: bool) -> bool:
        """Descend on the limits that bind until all hold. Returns whether the weights have moved.

        If that fails, a move towards the trusted set is shortened until it breaks no further limit.
        """
        parameters, trained = self.parameters, self._trained(self.parameters)
        start = parameters.clone() if has_moved else trained

        def terms(step: int) -> list[Term]:
            weights = {
                limit: max(state.multiplier, (state.unit or 1.0) * (limit in broken))
                for limit, state in self.states.items()
            }
            seed = self.seed + step
            return [x.term(self.states[x], seed, 1.0, w, False) for x, w in weights.items() if w]

        if descend_across(parameters, start, terms, lambda: not self.broken(), _MOST_STEPS_DOWN):
            return True
        if has_moved:
            move = [after.sub_(before) for after, before in zip(start, trained, strict=True)]
            parameters.assign(trained)
            hopeless = set(self.broken())

            def breaks_more(share: float) -> bool:
                parameters.assign(trained, move, share)
                return bool(set(self.broken()) - hopeless)

            if breaks_more(1.0):
                parameters.assign(trained, move, bisect(breaks_more)[0])
        return has_moved

    def _retreat(self, has_moved: bool) -> None:
        """Go back towards the starting model, at which every rise is 0."""
        rises = {x: state for x, state in self.states.items() if isinstance(x, RiseLimit)}
        start, statistics = (first := next(iter(rises))).start, first.start.present_statistics()
        weights = {p: local(p).clone() for p in self.trained} if has_moved else self.trained

        def bound_at(limit: RiseLimit, share: float) -> float:
            start.interpolate(weights, statistics, kept * share)
            limit.measure(rises[limit])
            return upper_bound(rises[limit])

        kept = 1.0
        for limit, state in rises.items():
            whole = upper_bound(state) if kept == 1 else bound_at(limit, 1.0)
            if not whole <= limit.max_rise:
                kept *= furthest_share(functools.partial(bound_at, limit), whole, limit.max_rise)
                first = limit
        start.interpolate(weights, statistics, kept)
        self.broken()
        if kept < 0.5:
            warn(
                f"To keep max_rise={first.max_rise} on {first.data.name}, the weights went "
                f"{1 - kept:.0%} of the way back to their start, so little was learnt. Raise the "
                "limit, keep more examples, or train for longer."
            )

    def _give_back_overshoot(self) -> None:
        """If pushes have left every target far behind, descend on J0 until one is nearly reached."""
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
        descend_across(
            self.parameters,
            trained,
            lambda step: [Term(train, train.draw(self.seed + step), loss_of)],
            lambda: not all(limit.data.value() <= aim for limit, aim in targets.items()),
            _MOST_STEPS_UP,
            stop_short=True,
        )
        if not train.estimate(unused) < before:
            self.parameters.assign(trained)
        self.broken()

    def _trained(self, parameters: Parameters) -> list[Tensor]:
        return [self.trained[p] for p in parameters.parameters]
