"""The leader that keeps limits, by pushing with u1 = −Σ λ_k ∇Φ_k throughout the run."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor
from torch.optim import Optimizer

from ..._limits.enforcement import Enforcement
from ..._limits.multiplier import update_multiplier
from ..._limits.rise import RiseLimit
from ..._limits.tracked import LimitState, TrackedLimit
from ..._model.parameters import Parameters
from ..._objective.gradients import Term, add_gradient
from ..._objective.rehearsal import rehearse_gradient
from ..._objective.training import TrainingLoss
from ..._objective.validation import ValidationLoss
from ..._report.limit import VAL_DATA
from ..._warnings import warn
from ..base import gradient_norm, parameter_indices, trainable
from ..controls import Rows
from ..progress import Progress, warn_of_drop
from ..settings import Settings
from .leader import Leader

_EARLY_STEPS = 20  # Forgetting is fastest at the start, so these are watched closely.
# For a run of at least so many steps: the steps between two checks, and the batches in each.
# A check makes the host wait for the device, and about 40 in a run suffice to find λ.
_CHECKS = {500: (16, 4 / 3), 101: (8, 4 / 3), 0: (4, 2 / 3)}
_PUSH_BOUND = 2.0  # On |u1|, as a multiple of the recent |∇J0|. More stalls training.
_MEASURE_INTERVAL = 32  # The sizes of the push and of ∇J0 are read back this often.
# A λ above 1 lowers the learning rate in proportion, which keeps the base's steps stable. A base
# like Adam does much of that by itself, and is slowed only above this λ.
_ADAPTIVE_SLOWING = 20.0


class LimitLeader(Leader):
    """Checks each limit now and then to update its λ, and renews the push more often than that."""

    def __init__(
        self,
        limits: Sequence[TrackedLimit],
        train: TrainingLoss,
        trusted: ValidationLoss | None,
        coordinates: Callable[[], Parameters],
        base: Optimizer,
        settings: Settings,
    ) -> None:
        self.limits, self._train, self._trusted = limits, train, trusted
        self._coordinates, self._base, self._settings = coordinates, base, settings
        self.start = next((x.start for x in limits if isinstance(x, RiseLimit)), None)

    def begin(self, progress: Progress) -> None:
        if self.start and progress.step == 0:
            self.start.renew_if_changed()
        for limit in self.limits:
            limit.forget_batches()
            limit.divide()

    def rehearse(self, progress: Progress) -> None:
        for limit, state in self._states(progress).items():
            if (parameters := self._coordinates()).parameters:
                rehearse_gradient(limit.data, parameters, functools.partial(limit.loss_of, state))

    def has_work(self, progress: Progress) -> bool:
        return progress.leader.multiplier > 0

    def rate_factor(self, progress: Progress) -> float:
        """A limit that outweighs the training loss slows the learning, if it held at the start."""
        states = self._states(progress).items()
        weights = [s.multiplier / s.unit for x, s in states if s.unit and x.is_met_at_start(s)]
        least = _ADAPTIVE_SLOWING if {"eps", "betas"} & self._base.defaults.keys() else 1.0
        return least / max([least, *weights])

    def is_due(self, progress: Progress) -> bool:
        states = self._states(progress).values()
        return self._is_push_due(progress) or any(self._is_check_due(progress, s) for s in states)

    def plan(self, progress: Progress) -> Rows | None:
        states, parameters = self._states(progress), self._coordinates()
        due = [limit for limit, state in states.items() if self._is_check_due(progress, state)]
        for limit in due:
            self._check(progress, limit, states[limit], parameters)
        progress.leader.multiplier = sum(state.multiplier for state in states.values())
        self._report_own_limit(progress)
        if not progress.leader.multiplier or not parameters.parameters:
            progress.leader.effort = 0.0
            return {}
        is_new = not progress.leader.steered
        if is_new or self._is_push_due(progress):
            is_stale = _has_passed(_MEASURE_INTERVAL, progress.leader.pushed_at, progress.step)
            is_early = bool(due) and progress.step <= _EARLY_STEPS
            return self._push(progress, parameters, is_measured=is_new or is_stale or is_early)
        return None

    def terms(self, progress: Progress, seed: int, interval: int = 0) -> list[Term]:
        """λ_k Φ_k for each limit that binds. `interval` is as in `TrackedLimit.term`."""
        states = self._states(progress).items()
        return [x.term(s, seed, s.multiplier, interval) for x, s in states if s.multiplier]

    def changes(self) -> list[Tensor]:
        if self.start:
            return trainable(self._base)
        return self._coordinates().parameters if self.limits else []

    def finish(self, progress: Progress, trained: Mapping[Tensor, Tensor]) -> None:
        if not (states := self._states(progress)):
            return
        trusted, parameters = self._trusted, self._coordinates()
        enforcement = Enforcement(
            states, parameters, trained, self._train, progress.val_draws, progress.step
        )
        enforcement.run(has_moved=trusted is not None)
        if progress.trust > 0:  # It is negative if there was no move.
            progress.trust *= enforcement.move_share
        self._report_own_limit(progress)
        for limit, state in states.items():
            if isinstance(limit, RiseLimit):  # So far it is the loss on the watched examples.
                state.val_loss = limit.data.value(may_sample=True)
            limit.data.checked(state.val_loss)
        if VAL_DATA in progress.limits and trusted is None:
            progress.val_loss = progress.limits[VAL_DATA].val_loss
        if trusted is not None:  # What the limits took back is lost on new examples too.
            moved, progress.val_loss = progress.val_loss, trusted.value(may_sample=True)
            if progress.held_out_loss is not None:
                progress.held_out_loss += max(progress.val_loss - moved, 0.0)
        self._warn_of_misses(states)

    def _states(self, progress: Progress) -> dict[TrackedLimit, LimitState]:
        return {limit: progress.limits[limit.name] for limit in self.limits}

    def _check_interval_and_size(self, progress: Progress) -> tuple[int, float]:
        length = self._settings.run_length(progress.step)
        return next(checks for least, checks in _CHECKS.items() if length >= least)

    def _is_check_due(self, progress: Progress, state: LimitState) -> bool:
        interval = self._check_interval_and_size(progress)[0] * (1 if state.level else 2)
        interval = interval if progress.step > _EARLY_STEPS else 2
        return _has_passed(interval, state.checked_at, progress.step)

    def _push_interval(self, progress: Progress) -> int:
        factor, states = self.rate_factor(progress), self._states(progress).items()
        return min(limit.push_interval(state, factor) for limit, state in states)

    def _is_push_due(self, progress: Progress) -> bool:
        if not (self.limits and (progress.leader.multiplier or progress.leader.steered)):
            return False
        return _has_passed(self._push_interval(progress), progress.leader.pushed_at, progress.step)

    def _check(
        self, progress: Progress, limit: TrackedLimit, state: LimitState, parameters: Parameters
    ) -> None:
        length, elapsed = self._settings.run_length(progress.step), progress.step - state.checked_at
        limit.check(state, self._check_interval_and_size(progress)[1])
        state.checked_at, state.checks = progress.step, state.checks + 1
        if not parameters.parameters:
            return
        excess = limit.excess(state, progress.step / length)
        was_high = state.is_high
        if excess > 0 and not state.unit:
            state.unit = self._unit(limit, parameters)
        # A run of unknown length may end at any time, so its λ may be as high as at the end.
        highest = limit.highest_level(state, progress.step / (self._settings.total_steps or 1))
        update_multiplier(state, excess, elapsed / length, highest)
        if state.is_high and not was_high:
            _warn_of_conflict({x: s for x, s in self._states(progress).items() if s.is_high})

    def _unit(self, limit: TrackedLimit, parameters: Parameters) -> float:
        """A loss of the limit's own may have any scale, so its gradient is compared with J0's."""
        if not limit.has_own_loss:
            return 1.0
        data, gradient = limit.data, parameters.zeros()
        add_gradient([Term(data, data.draw(0), data.evaluator.loss)], parameters, gradient)
        sizes = gradient_norm(self._base, data.ranks), parameters.norm(gradient)
        training, own = map(data.ranks.mean, sizes)
        return training / own if 0 < training < math.inf and 0 < own < math.inf else 1.0

    def _push(self, progress: Progress, parameters: Parameters, *, is_measured: bool) -> Rows:
        """Unless `is_measured`, it goes by the last measurements and the host does not wait."""
        terms = self.terms(progress, progress.val_draws, self._push_interval(progress))
        progress.leader.pushed_at, progress.val_draws = progress.step, progress.val_draws + 1
        push, ranks, where = parameters.zeros(), parameters.ranks, parameter_indices(self._base)
        add_gradient(terms, parameters, push)
        norms, steered = parameters.norms(push), set(progress.leader.steered)
        if is_measured:
            sizes = norms.tolist()
            norm = ranks.mean(gradient_norm(self._base, ranks))
            if math.isfinite(norm):
                progress.leader.gradient_norm = max(norm, 0.75 * progress.leader.gradient_norm)
            if not math.isfinite(sum(sizes)):
                warn_of_drop(progress, "the gradient of the validation loss")
                progress.leader.effort = 0.0
                return {}
            # A push of 0 would wake the base's weight decay on a parameter that nothing uses.
            steered = {
                where[p] for p, size in zip(parameters.parameters, sizes, strict=True) if size
            }
        bound = _PUSH_BOUND * progress.leader.gradient_norm / self.rate_factor(progress)
        if is_measured:
            progress.leader.effort = min(ranks.mean(math.hypot(*sizes)), bound)
        factor = -(bound / norms.norm()).clamp(max=1.0)
        return {
            p: u.mul_(factor.to(u.device)).nan_to_num_(0.0, 0.0, 0.0)[None].to(p.dtype)
            for p, u in zip(parameters.parameters, push, strict=True)
            if where[p] in steered
        }

    def _report_own_limit(self, progress: Progress) -> None:
        """With the arguments `target` and `max_rise`, the limit's loss is the run's Φ."""
        for limit, state in self._states(progress).items():
            if limit.name == VAL_DATA:
                progress.val_loss = state.val_loss
                if isinstance(limit, RiseLimit):
                    progress.rise, progress.rise_error = state.rise, state.rise_error
                    progress.held_out_loss = state.val_loss

    def _warn_of_misses(self, states: Mapping[TrackedLimit, LimitState]) -> None:
        missed = [limit for limit, state in states.items() if not limit.is_met(state)]
        for limit in missed:
            warn(limit.describe_miss(states[limit]))
        if missed:
            _warn_of_conflict({x: s for x, s in states.items() if s.level or x in missed})


def _has_passed(interval: int, last: int, step: int) -> bool:
    """Work falls on steps 1, 1 + interval, ..., so that checks and pushes coincide."""
    return (step - 1) // interval > (last - 1) // interval


def _warn_of_conflict(states: Mapping[TrackedLimit, LimitState]) -> None:
    """Warn that these limits conflict, unless the starting model met all of them."""
    if len(states) > 1 and not all(x.is_met_at_start(state) for x, state in states.items()):
        names = " and ".join(repr(limit.name) for limit in states)
        warn(
            f"The limits {names} seem to conflict: the leader finds no "
            "weights that meet all of them. Loosen one, or look for labels that disagree."
        )
