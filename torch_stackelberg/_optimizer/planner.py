"""Asks the agents for their plans and their last move. A failure changes nothing."""

import copy
import math

from .._game.agent import FOLLOWER, LEADER
from .._objective.model import group_of_hidden_wrapper
from .._objective.shared_set import checked_val_loss
from .._ranks import is_out_of_memory
from .._warnings import warn
from .agent import Leader, Plans, Run
from .base import at_evaluation_weights, keeps_other_weights, places, trainable
from .follower import Follower
from .leaders.cross_validated import CrossValidatedLeader
from .leaders.exact import ExactLeader, ExactPlan
from .leaders.rise import RiseLeader
from .leaders.target import TargetLeader
from .progress import Progress

_FADE = 0.2  # The last share of the run, over which the flow slows to a stop


class Planner:
    def __init__(self, run: Run, plan: ExactPlan | None) -> None:
        self.run, problem = run, run.problem
        if problem.passes.sharded and (plan is not None or run.settings.asks_to_look_ahead):
            raise ValueError(
                "plan, plan_every and algorithm='intermediate' need all the weights on each rank, "
                "but the model is sharded. Leave them out, or use DistributedDataParallel."
            )
        with problem.borrow():
            run.train.arrange(0)
            run.train.try_loss()
            loss = problem.first_look()
            self.progress, self.follower = Progress(loss, loss), Follower(run)
            self.leader = self._choose_leader(plan)
        self.has_begun = False
        problem.passes.habits.watch(problem.model)

    @property
    def row(self) -> int | None:
        """The slice that is in force."""
        agent = self.leader if isinstance(self.leader, ExactLeader) else self.follower
        return agent.row(self.progress)

    @property
    def pace(self) -> float:
        """The share of the base's step to take. At full speed it would undo the leader's work."""
        total, step = self.run.settings.total_steps, self.progress.step
        if total is None or step >= total or step < (1 - _FADE) * total:
            return 1.0
        fades = self.leader.has_work(self.progress) and not keeps_other_weights(self.run.base)
        return min((total - step) / (_FADE * total), 1.0) if fades else 1.0

    def begin(self) -> None:
        """Learn from the user's first pass how to make ours, and rehearse the leader's."""
        run, problem, progress = self.run, self.run.problem, copy.copy(self.progress)
        if problem.ranks.group is None:
            problem.ranks.join(group_of_hidden_wrapper(problem.model))
        if (
            any(module.training for module in problem.model.modules())
            or problem.passes.habits.batch_size
        ):
            problem.passes.lender.training = {m: m.training for m in problem.model.modules()}
        with problem.borrow():
            run.train.arrange(progress.batch_size or problem.passes.habits.batch_size)
            progress.batch_size = problem.batch_size
            problem.arrange()
            if progress.step == 0:
                progress.first_val_loss = progress.val_loss = problem.first_look()
            self.leader.begin(progress)
        if (stake := self.leader.stake()).parameters:
            problem.rehearse(stake)
        problem.passes.habits.stop()
        self.progress, self.has_begun = progress, True

    def plan(self) -> None:
        """Let the agents plan whose turn it is. If memory runs out, they make do with less."""
        is_exact = isinstance(self.leader, ExactLeader)
        follows = not is_exact and self.follower.is_due(self.progress)
        if not (follows or self.leader.is_due(self.progress)) or not trainable(self.run.base):
            return
        for is_frugal in (False, True):
            try:
                self._plan(follows, is_frugal)
                return
            except Exception as error:
                if is_exact or not is_out_of_memory(error):
                    raise
            self.run.problem.shrink()
            warn(
                "A plan ran out of memory, so it was dropped for one with smaller batches and no "
                "look-ahead. Training goes on.",
                RuntimeWarning,
            )
        progress = copy.copy(self.progress)
        progress.checked_at = progress.looked_ahead_at = progress.step
        progress.is_open_loop, progress.multiplier, progress.leader_effort = False, 0.0, 0.0
        self.commit(progress, {LEADER: {}, FOLLOWER: {}})

    def finish(self) -> None:
        with at_evaluation_weights(self.run.base):
            if self._is_finished():
                return None
            if not self.has_begun:
                self.begin()
            while True:
                try:
                    return self._finish()
                except Exception as error:
                    if not is_out_of_memory(error) or not self.run.problem.shrink():
                        raise

    def commit(self, progress: Progress, plans: Plans) -> None:
        controls, where = self.run.controls, places(self.run.base)
        controls.stored.update(plans)
        controls.decays = {
            p: decay for p, decay in zip(where, progress.decays, strict=False) if decay
        }
        if LEADER in plans and progress.finished_at != progress.step:
            progress.steered = [where[p] for p in plans[LEADER]]
        self.progress = progress

    def _choose_leader(self, plan: ExactPlan | None) -> Leader:
        run, settings = self.run, self.run.settings
        if plan is not None:
            return ExactLeader(run, plan)
        everything = list(run.problem.model.parameters())
        if not run.problem.stake(everything, LEADER).parameters:
            if settings.max_rise is not None:
                raise ValueError("max_rise is kept by the leader. Give it some coordinates.")
            return Leader(run)
        if settings.max_rise is not None:
            return RiseLeader(run)
        return CrossValidatedLeader(run) if settings.target is None else TargetLeader(run)

    def _plan(self, follows: bool, is_frugal: bool) -> None:
        progress, plans = copy.copy(self.progress), Plans()
        with self.run.problem.borrow():
            if follows:
                plans[FOLLOWER] = self.follower.plan(progress, is_frugal)
            if isinstance(self.leader, ExactLeader):
                plans = self.leader.plan_both(progress)
            elif self.leader.is_due(progress) and self.run.stake(LEADER).parameters:
                plans[LEADER] = self.leader.plan(progress)
        since = progress.step - progress.history[-1][0] if progress.history else math.inf
        if follows or since >= self.run.settings.horizon(progress.step) / 100:
            progress.record()
        self.commit(progress, plans)

    def _finish(self) -> None:
        problem, progress, stake = self.run.problem, copy.copy(self.progress), self.leader.stake()
        leader = self.leader if stake.parameters else Leader(self.run)
        with problem.terminal_move(stake) as start:
            problem.arrange()
            leader.finish(progress, stake, start)
            checked_val_loss(progress.val_loss)
            move = stake.since(start, stake.zeros()) if start else []
            norms = stake.norms(move) if move else []
            moved = zip(stake.parameters, move, norms, strict=True)
            rows = {p: u[None].to(p.dtype) for p, u, norm in moved if norm}
            progress.final_norms = self._norms()
        progress.finished_at, progress.steered = progress.step, []
        progress.leader_effort = math.hypot(*norms)
        progress.record()
        self.commit(progress, {LEADER: rows} if rows else {})

    def _is_finished(self) -> bool:
        """Not if other weights have been put in since, such as those of the best epoch."""
        progress = self.progress
        if progress.finished_at != progress.step or not progress.final_norms:
            return progress.finished_at == progress.step
        with self.run.problem.ranks.together():
            now = self._norms()
            is_same = len(now) == len(progress.final_norms) and all(
                math.isclose(a, b, rel_tol=1e-5)
                for a, b in zip(now, progress.final_norms, strict=True)
            )
            return all(self.run.problem.ranks.gather(is_same))

    def _norms(self) -> list[float]:
        stake = self.run.problem.stake(list(places(self.run.base)), None)
        return stake.norms(stake.weights)
