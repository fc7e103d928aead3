"""The public function `attach`."""

import dataclasses
import inspect
from typing import Any

import torch.distributed as dist
from transformers import Trainer

from .._data.sources import check_not_empty
from .._limits.limit import checked_limits
from .._optimizer.optimizer import StackelbergOptimizer
from .._report.report import Report
from .finish_callback import FinishCallback, innermost
from .trainer_inputs import TrainerLoss, loader_of, prepared

_FROM_THE_TRAINER = {"model", "train_data", "total_steps", "base", "lr"}


def attach(trainer: Any, val_data: Any = None, **options: Any) -> "Attachment":
    """Make a Hugging Face `Trainer` train with `StackelbergOptimizer`. Call it before `train()`.

    The base is the optimizer that the trainer would have used. The number of steps, the collator,
    the columns, the ranks and the loss are the trainer's too.

    Args:
        trainer: A `Trainer`, or a subclass such as TRL's `SFTTrainer` or `DPOTrainer`.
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
    # Trainer calls this once the model is wrapped and sharded, and before it loads a checkpoint.
    trainer.create_scheduler = attachment.create_scheduler
    return attachment


class Attachment(FinishCallback):
    """Builds the optimizer when training starts, and adds its figures to the trainer's logs."""

    def __init__(self, trainer: Any, val_data: Any, options: dict[str, Any]) -> None:
        self._trainer, self._val_data, self._options = trainer, val_data, options
        self._create_scheduler = trainer.create_scheduler
        self._optimizer: StackelbergOptimizer | None = None

    def report(self) -> Report:
        if self._optimizer is None:
            raise RuntimeError("There is no report before training. Call trainer.train() first.")
        return self._optimizer.report()

    def create_scheduler(self, *arguments: Any, **keywords: Any) -> Any:
        if self._trainer.is_in_train:
            self._wrap_optimizer()
        return self._create_scheduler(*arguments, **keywords)

    def on_train_begin(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        if innermost(context["optimizer"]) is not self._optimizer:
            raise RuntimeError(
                "This trainer builds its optimizer in a way that attach cannot follow. Pass it a "
                "StackelbergOptimizer as `optimizers`, and add a FinishCallback."
            )
        super().on_train_begin(args, state, control, **context)

    def on_log(self, args: Any, state: Any, control: Any, logs: Any, **context: Any) -> None:
        if "loss" in logs:
            figures = self.report().scalars()
            logs.update(figures)
            state.log_history[-1].update(figures)

    def on_train_end(self, args: Any, state: Any, control: Any, **context: Any) -> None:
        super().on_train_end(args, state, control, **context)
        Trainer.log(self._trainer, self.report().scalars())

    def _wrap_optimizer(self) -> None:
        trainer, options = self._trainer, dict(self._options)
        wrapper, base = trainer.optimizer, innermost(trainer.optimizer)
        if "loss_fn" not in options:
            options.setdefault("batch_loss", TrainerLoss(trainer))
        if trainer.accelerator.num_processes > 1:
            options.setdefault("process_group", dist.group.WORLD)
        options["limits"] = {
            name: dataclasses.replace(limit, data=loader_of(trainer, limit.data))
            for name, limit in options["limits"].items()
        }
        self._optimizer = StackelbergOptimizer(
            trainer.model,
            loader_of(trainer, trainer.train_dataset),
            None if self._val_data is None else loader_of(trainer, self._val_data),
            total_steps=trainer.state.max_steps,
            base=getattr(base, "_base", base),  # It is ours already if train() is called again.
            **options,
        )
        # accelerate knows its wrapper by identity, so the same one gets the new optimizer.
        wrapper.__init__(self._optimizer, device_placement=False, scaler=wrapper.scaler)


def _check(trainer: Any, val_data: Any, options: dict[str, Any]) -> None:
    if not isinstance(trainer, Trainer):
        raise TypeError(f"trainer is a {type(trainer).__name__}. Pass a transformers.Trainer.")
    known = inspect.signature(StackelbergOptimizer).parameters.keys() - {"val_data"}
    if taken := sorted(options.keys() & _FROM_THE_TRAINER):
        raise TypeError(f"attach takes {', '.join(taken)} from the trainer. Set that there.")
    if unknown := sorted(options.keys() - known):
        offered = ", ".join(sorted(known - _FROM_THE_TRAINER))
        raise TypeError(f"attach has no option {', '.join(unknown)}. It offers {offered}.")
    is_attached = any(isinstance(x, Attachment) for x in trainer.callback_handler.callbacks)
    if is_attached or isinstance(innermost(trainer.optimizer), StackelbergOptimizer):
        raise ValueError("This trainer has a StackelbergOptimizer already. Attach only one.")
    if trainer.is_deepspeed_enabled:
        raise ValueError(
            "DeepSpeed steps flat copies of the weights, which the model's loss does not see. Use "
            "DDP or FSDP2."
        )
    if val_data is not None or not options.get("limits"):
        check_not_empty(val_data, "val_data")
