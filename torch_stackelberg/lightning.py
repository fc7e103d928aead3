"""The callback for Lightning, under either of its package names."""

import importlib
import math
import os
from contextlib import suppress
from typing import Any

from ._optimizer.optimizer import StackelbergOptimizer
from ._warnings import warn

__all__ = ["FinishCallback"]

_CALLBACKS = []
for _name in ("lightning.pytorch", "pytorch_lightning"):  # Each accepts only its own Callback.
    with suppress(ModuleNotFoundError):  # `lightning` may also be a folder of the user's.
        _CALLBACKS.append(importlib.import_module(_name).Callback)
if not _CALLBACKS:
    raise ImportError("torch_stackelberg.lightning needs Lightning: pip install lightning")


class FinishCallback(*_CALLBACKS):  # type: ignore[misc]
    """Calls `finish()` when `fit` ends, early or not, while the model is still on its device.

    If a callback averages the weights, the move is made on the average. The last checkpoint is
    saved again afterwards. A run that `max_time` stops short of its epochs or steps is only paused.
    Its place among the callbacks does not matter.
    """

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Go behind the callbacks that average, which put their weights in at the end of `fit`."""
        others = [callback for callback in trainer.callbacks if callback is not self]
        last = max((k for k, callback in enumerate(others) if _averages(callback)), default=-1)
        if trainer.callbacks.index(self) <= last:
            trainer.callbacks = [*others[: last + 1], self, *others[last + 1 :]]

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        for optimizer in _ours(trainer):
            optimizer._ends_by_itself = not any(map(_averages, trainer.callbacks))
            optimizer._begin_under_trainer()
        monitors = [getattr(c, "monitor", None) for c in trainer.checkpoint_callbacks]
        if _ours(trainer) and any(monitors):
            warn(
                "The leader moves the weights at the end of the run, so an earlier best checkpoint "
                "will lack that move. Use the last checkpoint, or load the best and call steer()."
            )

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if not (ours := _ours(trainer)):
            return
        if is_paused := _is_paused(trainer):
            warn(
                "max_time has stopped the run before its end, so the leader has not made its move. "
                "Resume from the last checkpoint, or call trainer.optimizers[0].finish()."
            )
        moves = [] if is_paused else [optimizer._end_run() for optimizer in ours]
        for callback in filter(_averages, trainer.callbacks):  # Checkpoints hold its copy.
            average = getattr(callback._average_model, "module", callback._average_model)
            if average is not None and not is_paused:
                average.load_state_dict(pl_module.state_dict())
        for callback in () if trainer.fast_dev_run else trainer.checkpoint_callbacks:
            if hasattr(callback, "_save_last_checkpoint"):
                _save_again(trainer, callback, has_changed=any(moves))


def _ours(trainer: Any) -> list[StackelbergOptimizer]:
    return [x for x in trainer.optimizers if isinstance(x, StackelbergOptimizer)]


def _is_paused(trainer: Any) -> bool:
    """Whether a `Timer` has run out, in a run that has a later end in steps or epochs."""
    left = (x.time_remaining() for x in trainer.callbacks if hasattr(x, "time_remaining"))
    is_late = trainer.should_stop and any(x is not None and x <= 0 for x in left)
    if not trainer.strategy.broadcast(is_late):  # The ranks' clocks differ.
        return False
    steps = trainer.estimated_stepping_batches  # -1 for a stream of unknown length
    return bool(trainer.max_epochs > 0 if steps < 0 else trainer.global_step < steps < math.inf)


def _averages(callback: Any) -> bool:
    """Whether it is like `WeightAveraging` or `StochasticWeightAveraging`."""
    return hasattr(callback, "_average_model")


def _save_again(trainer: Any, checkpoint: Any, has_changed: bool) -> None:
    """Have a `ModelCheckpoint` save the final weights, unless it has done so already."""
    is_of_last_step = checkpoint._last_global_step_saved == trainer.global_step
    if is_of_last_step and not has_changed:
        return
    metrics = checkpoint._monitor_candidates(trainer)
    if checkpoint.monitor is None and checkpoint.save_top_k:
        if is_of_last_step:
            checkpoint._save_checkpoint(trainer, checkpoint.best_model_path)
        else:
            checkpoint._save_none_monitor_checkpoint(trainer, metrics)
    elif checkpoint.save_last == "link":  # It would point at a best checkpoint without the move.
        if trainer.is_global_zero and os.path.islink(checkpoint.last_model_path):
            os.remove(checkpoint.last_model_path)
        checkpoint._last_checkpoint_saved = ""  # With nothing to link to, it writes a file.
    checkpoint._save_last_checkpoint(trainer, metrics)
