"""The stages of a run, and what each change of stage does to the weights and to the report.

    training ──last step or finish()──▶ moving ──▶ finished ──a step──▶ trained on

A step after an early finish takes the move back and returns to training, if the run has a later
end. Otherwise the weights stay fitted to the trusted set, and that set can no longer judge them.
"""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager

from .._game.agent import LEADER
from .._model.isolated import IsolatedModel
from .._model.parameters import Parameters
from .._ranks.shards import local, norms
from .._warnings import warn
from .base import at_evaluation_weights, keeps_other_weights, parameter_indices, trainable
from .controls import ControlState
from .progress import EndingState, Progress, Stage


class Ending:
    """It knows weights by their norms, since a user may put in others, such as a best epoch's."""

    def __init__(self, model: IsolatedModel, controls: ControlState, total_steps: int | None):
        self._model, self._controls, self._base = model, controls, controls.base
        self._total = total_steps
        self.has_callback = False  # Whether a trainer will call finish() when its run ends
        self.shard_norms: list[float] = []  # This rank's part of what finish() left in this process

    @property
    def precision(self) -> float:
        return Parameters(trainable(self._base)).precision

    def is_last_step_open(self, progress: Progress) -> bool:
        """Whether the base has taken the last step, but the move that completes it is missing."""
        return progress.ending.stage is Stage.MOVING and progress.step == self._total

    def steps_done(self, progress: Progress) -> int:
        return progress.step - self.is_last_step_open(progress)

    def is_over(self, progress: Progress) -> bool:
        """Whether the model has the weights that finish() left. It is a collective."""
        return progress.ending.stage is Stage.FINISHED and self._has_known_weights(progress)

    @contextmanager
    def moving(self, progress: Progress) -> Iterator[None]:
        """Mark a checkpoint that a signal handler saves meanwhile."""
        before = progress.ending
        is_fitted = before.is_fitted or self._is_from_inside_a_move(progress)
        with self._model.ranks.together():
            found = self.norms()
        progress.ending = dataclasses.replace(
            before, stage=Stage.MOVING, norms=found, precision=self.precision, is_fitted=is_fitted
        )
        if before.stage is not Stage.FINISHED:
            progress.ending.trained_loss = progress.val_loss
        try:
            yield
        finally:
            progress.ending = before  # A move that succeeds puts a copy in this one's place.

    def go_on(self, progress: Progress) -> None:
        """Prepare for a step after a move. It is then a collective."""
        ending = progress.ending
        if ending.stage is Stage.MOVING:
            ending.is_fitted |= self._is_from_inside_a_move(progress)
            ending.stage = Stage.TRAINING
        if ending.stage is not Stage.FINISHED:
            return
        ends_later = self.has_callback or progress.step < (self._total or 0)
        with at_evaluation_weights(self._base):
            holds_move = progress.trust > 0 and self._has_known_weights(progress)
            if holds_move and ends_later and ending.norms:  # Format 1 cannot vouch for the weights.
                self._take_move_back(progress)
            else:
                ending.is_fitted |= holds_move
        if progress.trust > 0 and ending.trained_loss is not None:  # Training undoes the move.
            progress.val_loss = ending.trained_loss
        progress.trust = progress.trust if ending.is_fitted else -1.0
        ending.stage = Stage.TRAINING if ends_later else Stage.TRAINED_ON

    def were_replaced(self, progress: Progress) -> bool:
        """Whether other weights have been put in since the end, as far as this rank can tell."""
        if progress.ending.stage is not Stage.FINISHED or keeps_other_weights(self._base):
            return False
        known = self.shard_norms if self._model.sharded else progress.ending.norms
        return not self._agree(self.norms(of_shards=True), known, progress.ending)

    def norms(self, of_shards: bool = False) -> list[float]:
        """By index, and -1 for a frozen parameter. Those of whole parameters take a collective."""
        live = trainable(self._base)
        parts = [local(p) for p in live]
        sizes = norms(parts, parts if of_shards else live, self._model.ranks) if live else None
        found = {} if sizes is None else dict(zip(live, sizes.tolist(), strict=True))
        return [found.get(p, -1.0) for p in parameter_indices(self._base)]

    def _take_move_back(self, progress: Progress) -> None:
        self._model.reshard()
        for p in self._controls.stored[LEADER]:
            local(p).sub_(self._controls.in_force(LEADER, p, 0))  # type: ignore[arg-type]
        self._controls.stored[LEADER] = {}
        warn(
            f"The run was finished at step {progress.step}, but training goes on. The leader has "
            "taken its move back, and will make a new one at the end."
        )

    def _is_from_inside_a_move(self, progress: Progress) -> bool:
        """Weights that were saved by other means than `state_dict()` are those of some fold."""
        return progress.ending.stage is Stage.MOVING and not self._has_known_weights(progress)

    def _has_known_weights(self, progress: Progress) -> bool:
        with self._model.ranks.together():
            ending = progress.ending
            return self._model.ranks.all(self._agree(self.norms(), ending.norms, ending))

    def _agree(self, now: list[float], known: list[float], ending: EndingState) -> bool:
        """If the model has been cast to another type since, its norms have changed a little."""
        rounding = 0.0 if ending.precision == self.precision else self.precision / 2
        pairs = (pair for pair in zip(now, known, strict=False) if -1 not in pair)
        return all(math.isclose(a, b, rel_tol=max(1e-5, rounding)) for a, b in pairs)
