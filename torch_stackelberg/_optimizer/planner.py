"""Asks the agents for their plans and for their last move. A failure changes nothing."""

import functools
import math

from torch import Tensor

from .._game.agent import FOLLOWER, LEADER
from .._limits.limit import own_loss
from .._limits.rise import RiseLimit
from .._limits.starting_model import StartingModel
from .._limits.target import TargetLimit
from .._limits.tracked import LimitState, TrackedLimit
from .._memory import is_out_of_memory
from .._model.evaluator import Evaluator
from .._model.isolated import IsolatedModel
from .._model.observer import Observer
from .._model.parameters import Parameters
from .._model.rollback import changing_weights
from .._move.measures import Measures
from .._objective.rehearsal import with_smaller_passes
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .._report.limit import VAL_DATA
from .._warnings import warn
from .base import at_evaluation_weights, keeps_other_weights, parameter_indices, trainable
from .controls import ControlState, Plans
from .ending import Ending
from .exact import WholeHorizon
from .fade import Fade
from .fitted import is_fitted, remember_move, warn_of_second_move
from .follower import Follower
from .horizons import Horizon, RecedingHorizon
from .leaders.leader import Leader
from .leaders.limits import LimitLeader
from .leaders.measuring import MeasuringLeader, WatchedExamples
from .leaders.trusted import TrustedSetLeader
from .progress import Progress, Stage
from .settings import Inputs, Settings


class Planner:
    """Building one tries every loss on its data, so that a mistake shows before training."""

    def __init__(
        self,
        inputs: Inputs,
        settings: Settings,
        controls: ControlState,
        observer: Observer | None = None,
    ) -> None:
        self.settings, self.controls, self.base = settings, controls, controls.base
        self.model = model = IsolatedModel(inputs.model, inputs.process_group)
        model.observer = observer or model.observer
        model.find_ranks()
        if model.sharded and (settings.plan is not None or settings.asks_to_look_ahead):
            raise ValueError(
                "plan, plan_every and algorithm='intermediate' need all the weights on each rank, "
                "but the model is sharded. Leave them out, or use DistributedDataParallel."
            )
        evaluator = Evaluator(model, inputs.loss)
        self.train = TrainingLoss(evaluator, inputs.train_data)
        self.val = None
        if inputs.val_data is not None:
            self.val = ValidationLoss(evaluator, inputs.val_data, VAL_DATA, inputs.val_groups)
        with model.isolated():
            self.limits = self._track_limits(evaluator)
            self.progress = Progress()
            self._inspect_data(self.progress)
            self.train.try_loss()
            self._choose_agents(inputs)
        self.ending, self.has_begun = Ending(model, controls, settings.total_steps), False
        may_fade = self.trusted_leader and not keeps_other_weights(self.base)
        has_move = may_fade and self.leaders[0].has_work(self.progress)
        self.fade = Fade(self.base, settings.total_steps, self.trusted if has_move else None)
        model.observer.watch(model.module)

    @property
    def rate_factor(self) -> float:
        """The share of the base's learning rate to use in this step."""
        if keeps_other_weights(self.base) or self.settings.plan is not None:
            return 1.0
        factor = min(leader.rate_factor(self.progress) for leader in self.leaders)
        return factor * self.fade.factor(self.progress, self.limit_leader.has_work(self.progress))

    def begin(self) -> None:
        """Learn from the user's first pass how to make ours, and rehearse the leaders' work."""
        model, progress = self.model, self.progress.copy()
        model.find_ranks()
        model.remember_training_modes()
        with model.isolated():
            self._inspect_data(progress, progress.batch_size or model.observer.batch_size)
            progress.batch_size = model.batch_size
            if self.trusted_leader and self.trusted and progress.step == 0:
                progress.ending.is_fitted = is_fitted(self.trusted)
            for leader in self.leaders:
                leader.begin(progress)
        for leader in self.leaders:
            with_smaller_passes(functools.partial(leader.rehearse, progress), self._sets)
        model.observer.stop()
        self.progress, self.has_begun = progress, True

    def plan(self) -> None:
        """Make a plan if one is due. If memory runs out, the agents make do with less."""
        if start := self.limit_leader.start:
            start.take_in_unfrozen()
        is_due = self.horizon.is_due(self.progress) or self.fade.is_due(self.progress)
        if not is_due or not trainable(self.base):
            return
        for is_short_of_memory in (False, True):
            try:
                self._plan(is_short_of_memory)
                return
            except Exception as error:
                if self.settings.plan is not None or not is_out_of_memory(error):
                    raise
            max(self._sets, key=lambda data: data.pass_size).shrink_passes()
            warn(
                "A plan ran out of memory, so it was dropped for one with smaller batches and no "
                "look-ahead. Training goes on.",
                RuntimeWarning,
            )
        progress = self.progress.copy()
        progress.leader.pushed_at = progress.follower.planned_at = progress.step
        progress.follower.is_open_loop = False
        progress.leader.multiplier = progress.leader.effort = 0.0
        progress.window, progress.carried = 0, {}
        progress.ending.checked_at = progress.step
        self.commit(progress, {LEADER: {}, FOLLOWER: {}})

    def finish(self) -> None:
        with at_evaluation_weights(self.base):
            if self.ending.is_over(self.progress):
                return
            if not self.has_begun:
                self.begin()
            # The push is of no use after the last step, and a move needs its memory.
            is_last_step = self.progress.step == self.settings.total_steps
            if self.limits and (is_last_step or self.trusted is not None):
                self.commit(self.progress.copy(), {LEADER: {}})
            with self.ending.moving(self.progress):
                with_smaller_passes(self._finish, self._sets)
            self.ending.shard_norms = self.ending.norms(True) if self.model.sharded else []

    def commit(self, progress: Progress, plans: Plans) -> None:
        controls, where = self.controls, parameter_indices(self.base)
        controls.stored.update(plans)
        pairs = zip(where, progress.follower.decays, strict=False)
        controls.decays = {p: decay for p, decay in pairs if decay}
        if LEADER in plans and progress.ending.stage is not Stage.FINISHED:
            progress.leader.steered = [where[p] for p in plans[LEADER]]
        self.progress = progress

    @property
    def trusted(self) -> ValidationLoss | None:
        """`val_data`, unless a limit is set on it."""
        return None if any(limit.name == VAL_DATA for limit in self.limits) else self.val

    @property
    def _sets(self) -> list[ValidationLoss]:
        return [data for data in (self.trusted, *(x.data for x in self.limits)) if data]

    def _track_limits(self, evaluator: Evaluator) -> list[TrackedLimit]:
        settings, tracked = self.settings, list[TrackedLimit]()
        bounds = {}
        if self.val and (settings.target is not None or settings.max_rise is not None):
            bounds[VAL_DATA] = self.val, settings.target, settings.max_rise
        for name, limit in settings.limits.items():
            own = evaluator if (loss := own_loss(limit)) is None else Evaluator(self.model, loss)
            data = ValidationLoss(own, limit.data, f"limits[{name!r}]")
            bounds[name] = data, limit.target, limit.max_rise
        start = None
        for name, (data, target, max_rise) in bounds.items():
            has_own_loss = data.evaluator is not evaluator
            if max_rise is not None:
                start = start or StartingModel(self.model, functools.partial(trainable, self.base))
                tracked.append(RiseLimit(name, data, has_own_loss, max_rise, start))
            elif target is not None:
                tracked.append(TargetLimit(name, data, has_own_loss, target))
        return tracked

    def _inspect_data(self, progress: Progress, batch_size: int = 0) -> None:
        """Find out how each set may be read, and estimate its loss."""
        self.train.set_batch_size(batch_size)
        losses = {data: data.inspect() for data in self._sets}
        if all(data.evaluator is not self.train.evaluator for data in self._sets):
            self.train.evaluator.find_requirements(self.train.draw(0)[0])
        if progress.step == 0:
            progress.val_loss = losses[self.val] if self.val else 0.0
            progress.limits = {
                x.name: LimitState(losses[x.data], losses[x.data]) for x in self.limits
            }

    def _choose_agents(self, inputs: Inputs) -> None:
        settings, train, trusted = self.settings, self.train, self.trusted
        share, everything = self.controls.coordinates.share, self.model.module.parameters()
        can_act = any(share(LEADER, p) is not False for p in everything if p.numel())
        if settings.limits_a_rise and not can_act:
            raise ValueError("max_rise is kept by the leader. Give it some coordinates.")
        self.limit_leader = limits = LimitLeader(
            self.limits, train, trusted, self._leader_coordinates, self.base, settings
        )
        for limit in self.limits:
            limit.divide()
            limit.warn_if_too_small(self.progress.limits[limit.name])
        self.leaders: list[Leader] = [limits]
        self.trusted_leader: TrustedSetLeader | None = None
        self.measuring: MeasuringLeader | None = None
        self.horizon: Horizon
        measures = Measures.of(inputs.metric, inputs.predict)
        if settings.plan is not None:
            self.horizon = WholeHorizon(train, self.val, self.controls, settings)
            return
        if trusted is not None and can_act:
            is_shared, budget = self.controls.coordinates.shared, settings.budget
            self.trusted_leader = move = TrustedSetLeader(
                trusted, train, self._leader_coordinates, is_shared, budget, limits, measures
            )
            self.leaders.insert(0, move)
        elif (own := next((x for x in self.limits if x.data is self.val), None)) is not None:
            self.leaders += [WatchedExamples(own, measures)] if isinstance(own, RiseLimit) else []
        self.measuring = next((x for x in self.leaders if isinstance(x, MeasuringLeader)), None)
        if self.measuring is None and measures.metric and not measures.metric.is_optional:
            warn("metric= is unused: only a trusted set or max_rise gives held-out examples.")
        follower = Follower(train, trusted, self.controls, settings)
        self.horizon = RecedingHorizon(train, follower, self.leaders, self.controls, settings)

    def _leader_coordinates(self) -> Parameters:
        """The weights that the leaders may change. Under an `ExactPlan` there are none."""
        candidates = trainable(self.base) if self.settings.plan is None else []
        return self.controls.coordinates.select(LEADER, candidates, self.model.ranks)

    def _plan(self, is_short_of_memory: bool) -> None:
        progress = self.progress.copy()
        with self.model.isolated():
            for data in self._sets:
                data.find_requirements()  # The model may have moved to another device.
            if self.fade.is_due(progress):
                self.fade.check(progress)
            is_due = self.horizon.is_due(progress)
            plans = self.horizon.plan(progress, is_short_of_memory) if is_due else {}
        since = progress.step - progress.history[-1][0] if progress.history else math.inf
        if FOLLOWER in plans or since >= self.settings.run_length(progress.step) / 100:
            progress.record(self._limit_figures(progress))
        self.commit(progress, plans)

    def _finish(self) -> None:
        progress = self.progress.copy()
        changed = dict.fromkeys(p for leader in self.leaders for p in leader.changes())
        parameters = Parameters(list(changed), self.model.ranks)
        with changing_weights(self.model, parameters) as start:
            for data in self._sets:
                data.find_requirements()
            if (trusted := self.trusted) is not None:
                trusted.regroup()
                if self.trusted_leader is None:
                    self._measure(trusted, progress)
                elif progress.ending.is_fitted or is_fitted(trusted):
                    progress.ending.is_fitted = True
                    warn_of_second_move()
            for leader in self.leaders:
                leader.finish(progress, dict(zip(changed, start, strict=True)))
            if progress.ending.is_fitted and progress.ending.finished_at >= 0:
                progress.held_out_loss = None
            move = [now - before for now, before in zip(parameters.tensors, start, strict=True)]
            norms = parameters.norms(move).tolist() if move else []
            progress.ending.norms = self.ending.norms()
            if trusted is not None and progress.trust > 0:
                remember_move(trusted, list(changed))
        moved = zip(changed, move, norms, strict=True)
        rows: dict[Tensor, Tensor] = {p: u[None] for p, u, norm in moved if norm}
        progress.ending.stage, progress.ending.finished_at = Stage.FINISHED, progress.step
        progress.leader.steered = []
        progress.leader.effort = math.hypot(*norms)
        progress.record(self._limit_figures(progress))
        self.commit(progress, {LEADER: rows} if rows else {})

    def _measure(self, trusted: ValidationLoss, progress: Progress) -> None:
        if math.isfinite(loss := trusted.value()):
            progress.val_loss = loss
        else:  # A bad row must not raise in the last step.
            warn(f"The loss on val_data is {loss}. Look for NaN in it. val_loss is an estimate.")

    def _limit_figures(self, progress: Progress) -> dict[str, float]:
        named = (limit for limit in self.limits if limit.name != VAL_DATA)
        is_final = progress.ending.stage is Stage.FINISHED
        figures = (x.report(progress.limits[x.name], is_final).figures(x.name) for x in named)
        return {key: value for found in figures for key, value in found.items()}
