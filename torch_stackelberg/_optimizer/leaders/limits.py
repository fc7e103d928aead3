"""The leader that keeps limits, by pushing with u1 = −Σ λ_k ∇Φ_k throughout the run."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor
from torch.optim import Optimizer

from ..._limits.multiplier import HIGH, RAMP, update_multiplier
from ..._limits.repair import Repair
from ..._limits.rise import RiseLimit
from ..._limits.schedule import has_passed, is_check_due, is_time
from ..._limits.tracked import MEASURED_SHARE, LimitState, TrackedLimit
from ..._model.parameters import Parameters
from ..._objective.gradients import Term, add_gradient
from ..._objective.rehearsal import rehearse_gradient
from ..._objective.training import TrainingLoss
from ..._objective.validation import ValidationLoss
from ..._report.evidence import Evidence
from ..._report.limit import VAL_DATA
from ..._warnings import warn
from ..base import gradient_norm, keeps_other_weights, parameter_indices, trainable
from ..controls import Rows
from ..progress import Progress, warn_of_drop
from ..settings import Settings
from .leader import Leader

_LONGEST_UNMEASURED = 32  # The most steps for which the sizes of u1 and ∇J0 are not read back
_PUSH_BOUND = 2.0  # On |u1|, as a multiple of the recent |∇J0|. More stalls training.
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
            limit.divide()

    def rehearse(self, progress: Progress) -> None:
        if (parameters := self._coordinates()).parameters:
            for limit, state in self._states(progress).items():
                rehearse_gradient(limit.data, parameters, functools.partial(limit.loss_of, state))

    def has_work(self, progress: Progress) -> bool:
        return progress.leader.multiplier > 0

    def rate_factor(self, progress: Progress) -> float:
        return min((self._rate_factor(*x) for x in self._states(progress).items()), default=1.0)

    def is_due(self, progress: Progress) -> bool:
        states = self._states(progress).values()
        return self._is_push_due(progress) or any(self._is_check_due(progress, s) for s in states)

    def plan(self, progress: Progress) -> Rows | None:
        states = self._states(progress)
        due = [limit for limit, state in states.items() if self._is_check_due(progress, state)]
        for limit in due:
            self._check(progress, limit, states[limit])
        progress.leader.multiplier = sum(state.multiplier for state in states.values())
        self._report_own_limit(progress)
        if progress.leader.multiplier and progress.leader.steered:
            is_stale = is_time(_LONGEST_UNMEASURED, progress.leader.pushed_at, progress.step)
            return self.push(progress, is_stale) if self._is_push_due(progress) else None
        return self.push(progress)

    def push(self, progress: Progress, is_measured: bool = True) -> Rows:
        """Unless `is_measured`, it goes by the last measurements and the host does not wait."""
        leader, parameters = progress.leader, self._coordinates()
        if not leader.multiplier or not parameters.parameters:
            leader.effort = 0.0
            return {}
        terms = self.terms(progress, progress.val_draws, self._push_interval(progress))
        leader.pushed_at, progress.val_draws = progress.step, progress.val_draws + 1
        for state in self._states(progress).values():
            state.pushes += bool(state.multiplier)
        push, ranks, where = parameters.zeros(), parameters.ranks, parameter_indices(self._base)
        add_gradient(terms, parameters, push)
        norms, steered = parameters.norms(push), set(leader.steered)
        if is_measured:
            sizes = dict(zip(parameters.parameters, norms.tolist(), strict=True))
            if math.isfinite(norm := ranks.mean(gradient_norm(self._base, ranks))):
                leader.gradient_norm = max(norm, 0.75 * leader.gradient_norm)
            if not math.isfinite(size := ranks.mean(math.hypot(*sizes.values()))):
                warn_of_drop(progress, "the gradient of the validation loss")
                leader.effort = 0.0
                return {}
            leader.effort = min(size, self.push_bound(progress))
            # A push of 0 would wake the base's weight decay on a parameter that nothing uses.
            steered = {where[p] for p, size in sizes.items() if size}
        factor = -(self.push_bound(progress) / norms.norm()).clamp(max=1.0)
        return {
            p: u.mul_(factor.to(u.device)).nan_to_num_(0.0, 0.0, 0.0)[None].to(p.dtype)
            for p, u in zip(parameters.parameters, push, strict=True)
            if where[p] in steered
        }

    def push_bound(self, progress: Progress) -> float:
        """The largest |u1| that is allowed."""
        return _PUSH_BOUND * progress.leader.gradient_norm

    def terms(self, progress: Progress, seed: int, interval: int = 0) -> list[Term]:
        """λ_k Φ_k for each limit that binds. `interval` is as in `TrackedLimit.terms`."""
        states = self._states(progress).items()
        binding = [(limit, state) for limit, state in states if state.multiplier]
        return [term for x, s in binding for term in x.terms(s, seed, s.multiplier, interval)]

    def changes(self) -> list[Tensor]:
        if self.start:
            return trainable(self._base)
        return self._coordinates().parameters if self.limits else []

    def finish(self, progress: Progress, trained: Mapping[Tensor, Tensor]) -> None:
        if not (states := self._states(progress)):
            return
        trusted, steps = self._trusted, progress.step
        repair = Repair(
            states, self._train, self._coordinates(), trained, self.start, trusted is not None,
            progress.val_draws, steps,
        )  # fmt: skip
        repair.run()
        self._report_own_limit(progress)
        for limit, state in states.items():
            self._count_cost(progress, limit, state)
            loss = limit.whole_loss(steps) if isinstance(limit, RiseLimit) else state.val_loss
            state.val_loss = limit.data.checked(loss)
        if VAL_DATA in progress.limits and trusted is None:
            progress.val_loss = progress.limits[VAL_DATA].val_loss
        if trusted is not None and any(state.repaired for state in states.values()):
            _correct_move(progress, trusted, repair.move_share)
        missed = [limit for limit, state in states.items() if not limit.excess(state) <= 0]
        for limit in missed:
            warn(limit.report(states[limit], is_final=True).describe_miss(limit.data.name))
        if missed:
            _warn_of_conflict({x: s for x, s in states.items() if s.integral or x in missed})

    def _states(self, progress: Progress) -> dict[TrackedLimit, LimitState]:
        return {limit: progress.limits[limit.name] for limit in self.limits}

    def _rate_factor(self, limit: TrackedLimit, state: LimitState) -> float:
        """A limit that outweighs the training loss slows the learning, if it held at the start."""
        if not (state.unit and limit.is_met_at_start(state)) or keeps_other_weights(self._base):
            return 1.0
        least = _ADAPTIVE_SLOWING if {"eps", "betas"} & self._base.defaults.keys() else 1.0
        return least / max(least, state.multiplier / state.unit)

    def _is_check_due(self, progress: Progress, state: LimitState) -> bool:
        return is_check_due(state, progress.step, self._settings.run_length(progress.step))

    def _push_interval(self, progress: Progress) -> int:
        factor, states = self.rate_factor(progress), self._states(progress).items()
        return min(limit.push_interval(state, factor) for limit, state in states)

    def _is_push_due(self, progress: Progress) -> bool:
        if not (self.limits and (progress.leader.multiplier or progress.leader.steered)):
            return False
        return has_passed(self._push_interval(progress), progress.leader.pushed_at, progress.step)

    def _check(self, progress: Progress, limit: TrackedLimit, state: LimitState) -> None:
        settings, elapsed = self._settings, self._count_cost(progress, limit, state)
        limit.check(state, MEASURED_SHARE * elapsed * self._train.model.batch_size)
        if not (parameters := self._coordinates()).parameters:
            return
        # A run of unknown length may end at any time, so its limits are in full force at once.
        force = min(progress.step / (settings.total_steps or 1) / RAMP, 1.0)
        if not state.unit and limit.feedback(state, force) > 0:
            state.unit = self._unit(limit, parameters)
        was_high = state.integral >= HIGH
        update_multiplier(limit, state, elapsed / settings.run_length(progress.step), force)
        if state.integral >= HIGH and not was_high:
            states = self._states(progress).items()
            _warn_of_conflict({x: s for x, s in states if s.integral >= HIGH})

    def _count_cost(self, progress: Progress, limit: TrackedLimit, state: LimitState) -> int:
        """Add the steps since the last check to what the limit has cost, and return them."""
        elapsed, state.checked_at = progress.step - state.checked_at, progress.step
        state.steps_bound += elapsed * bool(state.multiplier)
        state.steps_lost += elapsed * (1 - self._rate_factor(limit, state))
        return elapsed

    def _unit(self, limit: TrackedLimit, parameters: Parameters) -> float:
        """A loss of the limit's own may have any scale, so its gradient is compared with J0's."""
        if not limit.has_own_loss:
            return 1.0
        data, gradient = limit.data, parameters.zeros()
        add_gradient([Term(data, data.draw(0), data.evaluator.loss)], parameters, gradient)
        sizes = gradient_norm(self._base, data.ranks), parameters.norm(gradient)
        training, own = map(data.ranks.mean, sizes)
        return training / own if 0 < training < math.inf and 0 < own < math.inf else 1.0

    def _report_own_limit(self, progress: Progress) -> None:
        """With the arguments `target` and `max_rise`, the limit's loss is the run's Φ."""
        if (state := progress.limits.get(VAL_DATA)) is not None:
            progress.val_loss = state.val_loss
            if self._settings.max_rise is not None:
                progress.rise, progress.rise_error = state.rise, state.rise_error
                progress.held_out_loss = state.val_loss


def _correct_move(progress: Progress, trusted: ValidationLoss, share: float) -> None:
    """What a repair has taken from the move towards `trusted` is lost on new examples too."""
    if math.isfinite(loss := trusted.value(may_sample=True)):  # The move leaves broken rows out.
        if progress.held_out_loss is not None:
            progress.held_out_loss += max(loss - progress.val_loss, 0.0)
        progress.val_loss = loss
    if progress.trust > 0 and progress.move is not None:
        remark = "The limits then took back a part of the move, so expect less than this."
        progress.move = Evidence.loaded(progress.move, None).with_remark(remark).saved()
        progress.trust *= share


def _warn_of_conflict(states: Mapping[TrackedLimit, LimitState]) -> None:
    """Warn that these limits conflict, unless the starting model met all of them."""
    if len(states) > 1 and not all(x.is_met_at_start(state) for x, state in states.items()):
        names = " and ".join(repr(limit.name) for limit in states)
        warn(
            f"The limits {names} seem to conflict: the leader finds no "
            "weights that meet all of them. Loosen one, or look for labels that disagree."
        )
