"""The callback for Lightning, under either of its package names."""

import importlib
import importlib.util
from typing import Any

from ._optimizer.optimizer import StackelbergOptimizer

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
    """Calls `finish()` when `fit` ends, early or not, while the model is still on its device."""

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        for optimizer in trainer.optimizers:
            if isinstance(optimizer, StackelbergOptimizer):
                optimizer.finish()
