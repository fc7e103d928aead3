"""Sees to it that whatever Trainer hands over at the end holds the leader's move."""

import inspect
import os
from typing import Any

from transformers import Trainer, TrainerCallback

from .._optimizer.optimizer import StackelbergOptimizer
from .._warnings import warn


class FinishCallback(TrainerCallback):
    """Calls `finish()` when `train` ends, early or not, in time for the last checkpoint.

    With `load_best_model_at_end`, it also steers the best model and saves that in its folder. It
    counts the steps that the fp16 scaler skips. A run that `enable_jit_checkpoint` pauses is not
    finished. Its place among the callbacks does not matter.
    """

    _is_unsaved = False  # Whether a move has been made since the last checkpoint
    _is_paused = False
    _steps_before = 0

    def on_train_begin(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        self._is_unsaved = self._is_paused = False
        if not (optimizer := find_ours(context["optimizer"])):
            return
        if state.global_step < state.max_steps:
            optimizer._begin_under_trainer()
        for callback in _calling_trainer().callback_handler.callbacks:
            if manager := getattr(callback, "jit_manager", None):
                self._watch_for_pause(manager)
        keeps_best = args.metric_for_best_model is not None and args.save_strategy != "no"
        if keeps_best and not args.load_best_model_at_end:
            warn(
                "The leader moves the weights at the end of the run, so an earlier best checkpoint "
                "will lack that move. Pass load_best_model_at_end=True to have it steered too."
            )

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        if optimizer := find_ours(context["optimizer"]):
            self._steps_before = optimizer._steps

    def on_optimizer_step(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        optimizer = find_ours(context["optimizer"])
        if optimizer and optimizer._steps == self._steps_before:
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
            _save_checkpoint(_calling_trainer())
        self._is_unsaved = False

    def on_train_end(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        if self._is_paused or not (optimizer := find_ours(context["optimizer"])):
            return
        trainer, last = _calling_trainer(), f"checkpoint-{state.global_step}"
        best = state.best_model_checkpoint if args.load_best_model_at_end else None
        if best and os.path.basename(best) != last:
            self._steer_best(trainer, optimizer, best)
        else:
            self._finish(context)
            if self._is_unsaved and (best or _saves_last(args)):
                _save_checkpoint(trainer)
        if args.push_to_hub and os.path.isdir(folder := best or f"{args.output_dir}/{last}"):
            trainer._finish_current_push()  # Trainer skips a push while another is under way.
            trainer._push_from_checkpoint(folder)

    def _finish(self, context: dict[str, Any]) -> bool:
        """Returns whether that has made a new move."""
        optimizer = None if self._is_paused else find_ours(context["optimizer"])
        has_moved = bool(optimizer and optimizer._end_run())
        self._is_unsaved |= has_moved
        return has_moved

    def _steer_best(self, trainer: Any, optimizer: StackelbergOptimizer, best: str) -> None:
        """Finish the run that is saved in `best`, so that its state knows of its weights' move."""
        planner, last = optimizer._planner, optimizer._planner.progress
        self._load_state(trainer, best)
        step, planner.progress.step = planner.progress.step, last.step  # The budget is the run's.
        if optimizer._end_run():
            trainer.save_model(best, _internal_call=True)
            planner.progress.step = planner.progress.ending.finished_at = step
            if not trainer.args.save_only_model:
                trainer._save_optimizer_and_scheduler(best)  # Under FSDP it saves the shards too.
        progress = planner.progress
        progress.step = progress.ending.finished_at = last.step
        progress.history = [*last.history[:-1], *progress.history[-1:]]
        progress.limit_history = [*last.limit_history[:-1], *progress.limit_history[-1:]]

    def _load_state(self, trainer: Any, checkpoint: str) -> None:
        trainer._load_optimizer_and_scheduler(checkpoint)

    def _watch_for_pause(self, manager: Any) -> None:
        """The manager stops the run just as early stopping does, and leaves no other sign."""

        def pause() -> None:
            self._is_paused = True
            type(manager).execute_jit_checkpoint(manager)

        manager.execute_jit_checkpoint = pause


def find_ours(optimizer: Any) -> StackelbergOptimizer | None:
    """The `StackelbergOptimizer` inside accelerate's wrappers or the user's, if there is one."""
    while optimizer is not None and not isinstance(optimizer, StackelbergOptimizer):
        optimizer = getattr(optimizer, "optimizer", None)
    return optimizer


def _is_ending(state: Any, control: Any) -> bool:
    return bool(control.should_training_stop or state.global_step >= state.max_steps)


def _saves_last(args: Any) -> bool:
    return args.save_strategy in ("steps", "epoch")


def _save_checkpoint(trainer: Any) -> None:
    trainer._save_checkpoint(trainer.model_wrapped, trainer._trial)


def _calling_trainer() -> Any:
    """Trainer does not pass itself to its callbacks, but one of its methods is on the stack."""
    frame: Any = inspect.currentframe()
    while not isinstance(frame.f_locals.get("self"), Trainer):
        frame = frame.f_back
    return frame.f_locals["self"]
