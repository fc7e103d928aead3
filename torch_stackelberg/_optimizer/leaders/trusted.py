"""The leader that lowers the loss on the trusted set, by one move at the end of the run."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from torch import Tensor

from ..._model.parameters import Parameters
from ..._move.checks import check_trusted_set
from ..._move.measures import Measures
from ..._move.move import GRADIENTS, Move
from ..._objective.gradients import Term
from ..._objective.rehearsal import rehearse_gradient
from ..._objective.training import TrainingLoss
from ..._objective.validation import ValidationLoss
from ..progress import Progress
from .limits import LimitLeader
from .measuring import MeasuringLeader

_BUDGET = 0.05  # Of the run's steps


class TrustedSetLeader(MeasuringLeader):
    """It waits for the end, since an earlier push would leave no example unseen for the folds."""

    def __init__(
        self,
        val: ValidationLoss,
        train: TrainingLoss,
        coordinates: Callable[[], Parameters],
        may_change_statistics: bool,
        budget: float | None,
        limits: LimitLeader,
        measures: Measures,
    ) -> None:
        super().__init__(measures)
        self._val, self._train, self._coordinates = val, train, coordinates
        self._may_change_statistics = may_change_statistics
        self._budget, self._limits = budget, limits
        self._can_move = check_trusted_set(val, train)

    def rehearse(self, progress: Progress) -> None:
        if (parameters := self._coordinates()).parameters:
            rehearse_gradient(self._val, parameters)
            self._move(parameters).rehearse()

    def has_work(self, progress: Progress) -> bool:
        return self._can_move

    def changes(self) -> list[Tensor]:
        return self._coordinates().parameters

    def finish(self, progress: Progress, trained: Mapping[Tensor, Tensor]) -> None:
        if not (parameters := self._coordinates()).parameters:
            return
        gradients = round((self._budget or _BUDGET) * progress.step)
        # A short run may need as long a move as a long one does.
        gradients = gradients if self._budget else max(gradients, GRADIENTS)

        def limit_terms(step: int) -> list[Term]:
            return self._limits.terms(progress, progress.val_draws + step)

        move = replace(self._move(parameters), limit_terms=limit_terms)
        outcome = move.run([trained[p] for p in parameters.parameters], gradients)
        progress.trust, progress.held_out_loss = outcome.trust, outcome.held_out_loss
        progress.val_loss = outcome.val_loss
        self._record(progress, outcome.evidence)

    def _move(self, parameters: Parameters) -> Move:
        return Move(self._val, self._train, parameters, self._may_change_statistics, self._measures)
