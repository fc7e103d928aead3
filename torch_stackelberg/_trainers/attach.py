"""The public function `attach`."""

import dataclasses
import inspect
from typing import Any

import torch.distributed as dist
import transformers
from accelerate.optimizer import AcceleratedOptimizer
from transformers import Trainer

from .._data.sources import check_not_empty
from .._limits.limit import checked_limits
from .._optimizer.optimizer import StackelbergOptimizer
from .._report.report import Report
from .finish_callback import FinishCallback, find_ours
from .trainer_data import loader_of, prepared, training_loader
from .trainer_loss import TrainerLoss, trained_module
from .trainer_metric import metric_options

_FROM_THE_TRAINER = {"model", "train_data", "total_steps", "base", "lr"}


def attach(trainer: Any, val_data: Any = None, **options: Any) -> "Attachment":
    """Make a Hugging Face `Trainer` train with `StackelbergOptimizer`. Call it before `train()`.

    The base is the optimizer that the trainer would have used. The number of steps, the collator,
    the columns, the ranks and the loss are the trainer's too. Unless you pass `metric`, the report
    gives the trainer's `compute_metrics` before and after the move.

    Args:
        trainer: A `Trainer`, or a subclass such as those of TRL and sentence-transformers.
        val_data: The trusted examples, in the form in which the trainer got its training set.
        options: Other arguments of `StackelbergOptimizer`, such as `max_rise` or `limits`. The
            data of a limit has the same form as `val_data`.

    Returns:
        An object whose `report()` gives the optimizer's report.
    """
    _check(trainer, val_data, options)
    limits = checked_limits(options.get("limits"))
    options["limits"] = {
        name: dataclasses.replace(limit, data=prepared(trainer, limit.data))
        for name, limit in limits.items()
    }
    attachment = Attachment(
        trainer, None if val_data is None else prepared(trainer, val_data), options
    )
    # It comes first, so that the loggers among the callbacks see the figures that it adds.
    trainer.callback_handler.callbacks.insert(0, attachment)
    trainer._load_optimizer_and_scheduler = attachment.load_later
    return attachment


class Attachment(FinishCallback):
    """Builds the optimizer when training starts, and adds its figures to the trainer's logs."""

    def __init__(self, trainer: Any, val_data: Any, options: dict[str, Any]) -> None:
        self._trainer, self._val_data, self._options = trainer, val_data, options
        self._load = trainer._load_optimizer_and_scheduler
        self._checkpoint: str | None = None
        self._optimizer: StackelbergOptimizer | None = None

    def report(self) -> Report:
        if self._optimizer is None:
            raise RuntimeError("There is no report before training. Call trainer.train() first.")
        return self._optimizer.report()

    def load_later(self, checkpoint: str | None) -> None:
        """Trainer loads a checkpoint before `on_train_begin`, when ours does not exist yet."""
        self._checkpoint = checkpoint

    def on_train_begin(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        if not isinstance(context["optimizer"], AcceleratedOptimizer):
            raise RuntimeError(
                "This trainer builds its optimizer in a way that attach cannot follow. Pass it a "
                "StackelbergOptimizer as `optimizers`, and add a FinishCallback."
            )
        self._wrap(context["optimizer"], state.max_steps)
        checkpoint, self._checkpoint = self._checkpoint, None
        if checkpoint is not None:
            self._load(checkpoint)
        super().on_train_begin(args, state, control, **context)

    def on_log(self, args: Any, state: Any, control: Any, logs: Any, **context: Any) -> None:
        if "loss" in logs:
            figures = self.report().scalars()
            logs.update(figures)
            state.log_history[-1].update(figures)

    def on_train_end(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        super().on_train_end(args, state, control, **context)
        # Programs read `train_loss` from the last entry, so the figures get none of their own.
        state.log_history[-1].update(figures := self.report().scalars())
        self._trainer.callback_handler.on_log(args, state, control, figures)

    def _load_state(self, trainer: Any, checkpoint: str) -> None:
        self._load(checkpoint)

    def _wrap(self, wrapper: Any, total_steps: int) -> None:
        trainer, options, base = self._trainer, dict(self._options), wrapper
        while isinstance(base, (AcceleratedOptimizer, StackelbergOptimizer)):  # After a first run
            base = base._base if isinstance(base, StackelbergOptimizer) else base.optimizer
        options |= metric_options(trainer, options)
        training = training_loader(trainer)
        if "loss_fn" not in options:
            options.setdefault("batch_loss", TrainerLoss(trainer))
        if trainer.accelerator.num_processes > 1:
            options.setdefault("process_group", dist.group.WORLD)
        options["limits"] = {
            name: dataclasses.replace(limit, data=loader_of(trainer, limit.data, training))
            for name, limit in options["limits"].items()
        }
        self._optimizer = StackelbergOptimizer(
            trained_module(trainer, base),
            training,
            None if self._val_data is None else loader_of(trainer, self._val_data, training),
            total_steps=total_steps,
            base=base,
            **options,
        )
        # accelerate knows its wrapper by identity, so the same one gets the new optimizer.
        wrapper.__init__(self._optimizer, device_placement=False, scaler=wrapper.scaler)


def _check(trainer: Any, val_data: Any, options: dict[str, Any]) -> None:
    if not isinstance(trainer, Trainer):
        raise TypeError(f"trainer is a {type(trainer).__name__}. Pass a transformers.Trainer.")
    if not hasattr(trainer, "_get_num_items_in_batch"):
        raise ImportError(
            f"attach needs transformers 4.57 or later, but this is {transformers.__version__}. "
            "Upgrade it, or pass a StackelbergOptimizer as `optimizers` and add a FinishCallback."
        )
    known = inspect.signature(StackelbergOptimizer).parameters.keys() - {"val_data"}
    if taken := sorted(options.keys() & _FROM_THE_TRAINER):
        raise TypeError(f"attach takes {', '.join(taken)} from the trainer. Set that there.")
    if unknown := sorted(options.keys() - known):
        offered = ", ".join(sorted(known - _FROM_THE_TRAINER))
        raise TypeError(f"attach has no option {', '.join(unknown)}. It offers {offered}.")
    is_attached = any(isinstance(x, Attachment) for x in trainer.callback_handler.callbacks)
    if is_attached or find_ours(trainer.optimizer):
        raise ValueError("This trainer has a StackelbergOptimizer already. Attach only one.")
    if trainer.is_deepspeed_enabled:
        raise ValueError(
            "DeepSpeed steps flat copies of the weights, which the model's loss does not see. Use "
            "DDP or FSDP2."
        )
    if val_data is not None or not options.get("limits"):
        check_not_empty(val_data, "val_data")
