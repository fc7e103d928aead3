"""The callback for Lightning, under either of its package names."""

import importlib
import importlib.util
from typing import Any

from ._optimizer.optimizer import StackelbergOptimizer
from ._warnings import warn

__all__ = ["FinishCallback"]

_PACKAGES = ("lightning.pytorch", "pytorch_lightning")  # Each accepts only its own Callback.
_CALLBACKS = [
    importlib.import_module(name).Callback
    for name in _PACKAGES
    if importlib.util.find_spec(name.partition(".")[0])
]
if not _CALLBACKS:
    raise ImportError("torch_stackelberg.lightning needs Lightning: pip install lightning")


class FinishCallback(*_CALLBACKS):  # type: ignore[misc]
    """Calls `finish()` when `fit` ends, early or not, while the model is still on its device.

    If a callback averages the weights, the move is made on the average. The last checkpoint is
    saved again afterwards. Its place among the callbacks does not matter.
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
        monitors = [getattr(c, "monitor", None) for c in trainer.checkpoint_callbacks]
        if _ours(trainer) and any(monitors):
            warn(
                "The leader moves the weights at the end of the run, so an earlier best checkpoint "
                "will lack that move. Use the last checkpoint, or load the best and call steer()."
            )

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if not (moves := [optimizer._end_run() for optimizer in _ours(trainer)]):
            return
        for callback in filter(_averages, trainer.callbacks):  # Checkpoints hold its copy.
            average = getattr(callback._average_model, "module", callback._average_model)
            if average is not None:
                average.load_state_dict(pl_module.state_dict())
        for callback in () if trainer.fast_dev_run else trainer.checkpoint_callbacks:
            if hasattr(callback, "_save_last_checkpoint"):
                _save_again(trainer, callback, has_changed=any(moves))


def _ours(trainer: Any) -> list[StackelbergOptimizer]:
    return [x for x in trainer.optimizers if isinstance(x, StackelbergOptimizer)]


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
    checkpoint._save_last_checkpoint(trainer, metrics)
