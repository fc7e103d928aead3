"""The callback for Hugging Face's Trainer."""

from typing import Any

from transformers import TrainerCallback

from ._optimizer.optimizer import StackelbergOptimizer

__all__ = ["FinishCallback"]


class FinishCallback(TrainerCallback):
    """Calls `finish()` when `train` ends, early or not, and after the best model is loaded."""

    def on_train_end(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        optimizer = context["optimizer"]
        optimizer = getattr(optimizer, "optimizer", optimizer)  # Inside accelerate's wrapper
        if isinstance(optimizer, StackelbergOptimizer):
            optimizer.finish()
