"""Sees to it that whatever Trainer hands over at the end holds the leader's move."""

import gc
import os
from typing import Any

from transformers import Trainer, TrainerCallback

from .._optimizer.optimizer import StackelbergOptimizer
from .._warnings import warn


class FinishCallback(TrainerCallback):
    """Calls `finish()` when `train` ends, early or not, in time for the last checkpoint.

    With `load_best_model_at_end`, it also steers the best model and saves that in its folder. It
    counts the steps that the fp16 scaler skips. Its place among the callbacks does not matter.
    """

    _is_unsaved = False  # Whether a move has been made since the last checkpoint
    _steps_before = 0

    def on_train_begin(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        self._is_unsaved = False
        keeps_best = args.metric_for_best_model is not None and args.save_strategy != "no"
        if _ours(context) and keeps_best and not args.load_best_model_at_end:
            warn(
                "The leader moves the weights at the end of the run, so an earlier best checkpoint "
                "will lack that move. Pass load_best_model_at_end=True to have it steered too."
            )

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        if optimizer := _ours(context):
            self._steps_before = optimizer._steps

    def on_optimizer_step(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        if (optimizer := _ours(context)) and optimizer._steps == self._steps_before:
            optimizer._count_step()

    def on_step_end(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        if _is_ending(state, control):
            self._finish(context)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        if _is_ending(state, control):
            self._finish(context)
            control.should_save |= self._is_unsaved and _saves_last(args)

    def on_save(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        # Early stopping decides after the step, when this checkpoint is already under way.
        if _is_ending(state, control) and self._finish(context):
            _save_checkpoint(_trainer_of(state))
        self._is_unsaved = False

    def on_train_end(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        best = state.best_model_checkpoint if args.load_best_model_at_end else None
        if self._finish(context) and best:
            _trainer_of(state).save_model(best, _internal_call=True)
        elif self._is_unsaved and _saves_last(args):
            _save_checkpoint(_trainer_of(state))
        last = os.path.join(args.output_dir, f"checkpoint-{state.global_step}")
        if _ours(context) and args.push_to_hub and os.path.isdir(best or last):
            trainer = _trainer_of(state)
            trainer._finish_current_push()  # Trainer skips a push while another is under way.
            trainer._push_from_checkpoint(best or last)

    def _finish(self, context: dict[str, Any]) -> bool:
        """Returns whether that has made a new move."""
        has_moved = bool((optimizer := _ours(context)) and optimizer._end_run())
        self._is_unsaved |= has_moved
        return has_moved


def innermost(optimizer: Any) -> Any:
    """The optimizer inside accelerate's wrappers."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    return optimizer


def _ours(context: dict[str, Any]) -> StackelbergOptimizer | None:
    optimizer = innermost(context["optimizer"])
    return optimizer if isinstance(optimizer, StackelbergOptimizer) else None


def _is_ending(state: Any, control: Any) -> bool:
    return bool(control.should_training_stop or state.global_step >= state.max_steps)


def _saves_last(args: Any) -> bool:
    return args.save_strategy in ("steps", "epoch")


def _save_checkpoint(trainer: Any) -> None:
    trainer._save_checkpoint(trainer.model_wrapped, trainer._trial)


def _trainer_of(state: Any) -> Any:
    """Trainer does not pass itself to its callbacks."""
    trainers = (thing for thing in gc.get_objects() if issubclass(type(thing), Trainer))
    return next(trainer for trainer in trainers if getattr(trainer, "state", None) is state)
