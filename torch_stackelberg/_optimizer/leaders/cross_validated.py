"""The leader without a target. It waits: a push that came earlier would spoil the folds."""

from torch import Tensor

from ..._game.agent import LEADER
from ..._move.cross_validation import GRADIENTS, CrossValidation, warn_if_too_few
from ..._objective.stake import Stake
from ..agent import Leader, Run
from ..progress import Progress

_BUDGET = 0.05


class CrossValidatedLeader(Leader):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        val = run.problem.val
        units = val.data.units if val.is_replicated else val.ranks.total(val.data.units)[0]
        self.can_move = not warn_if_too_few(val.count, units)

    def has_work(self, progress: Progress) -> bool:
        return self.can_move

    def stake(self) -> Stake:
        return self.run.stake(LEADER)

    def finish(self, progress: Progress, stake: Stake, start: list[Tensor]) -> None:
        problem, budget = self.run.problem, self.run.settings.budget
        gradients = (budget or _BUDGET) * progress.step
        # A short run may need as long a move as a long one does.
        gradients = gradients if budget else max(gradients, GRADIENTS)
        outcome = CrossValidation(problem, stake, start, round(gradients)).run()
        # Training that went on from an earlier move may have kept some of what it fitted.
        is_unseen = progress.trust <= 0 or progress.finished_at == progress.step
        progress.trust = outcome.trust
        progress.held_out_loss = outcome.held_out_loss if is_unseen else None
        problem.settle()
        progress.val_loss = problem.val_loss()
