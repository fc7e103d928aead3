"""Data and a loss in the form in which a Trainer or one of TRL's trainers uses them."""

import collections
import copy
import inspect
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.utils.data import DataLoader

from .._data.randomness import preserved_generators


def prepared(trainer: Any, data: Any) -> Any:
    """Raw examples after what TRL did to its training set, such as templates and tokenising."""
    prepare = getattr(trainer, "_prepare_dataset", None)
    is_skipped = any(
        getattr(trainer, x, False) for x in ("_skip_prepare_dataset", "_is_vision_dataset")
    )
    if prepare is None or is_skipped or isinstance(data, DataLoader):
        return data
    if isinstance(data, list):
        from datasets import Dataset

        data = Dataset.from_list(data)
    known = {
        "processing_class": trainer.processing_class,
        "args": trainer.args,
        "packing": getattr(trainer.args, "packing", False),
        "formatting_func": getattr(trainer, "_formatting_func", None),
        "dataset_name": "stackelberg",
    }
    wanted = inspect.signature(prepare).parameters
    data = prepare(data, **{name: value for name, value in known.items() if name in wanted})
    if getattr(trainer, "precompute_ref_logps", False):
        size = trainer.args.per_device_train_batch_size
        data = trainer._precompute_ref_logps(data, "stackelberg", size)
    return data


def loader_of(trainer: Any, data: Any) -> Any:
    """The loader that the trainer would make if this were its training set."""
    if isinstance(data, DataLoader):
        return data
    own, trainer.train_dataset = trainer.train_dataset, data
    try:
        with preserved_generators():
            return trainer.get_train_dataloader()
    finally:
        trainer.train_dataset = own


@dataclass(frozen=True)
class TrainerLoss:
    """The trainer's `compute_loss`, on this rank's batch alone, without touching its metrics."""

    trainer: Any

    def __call__(self, model: nn.Module, batch: Any) -> Tensor:
        trainer = copy.copy(self.trainer)
        trainer.accelerator, trainer.args = map(copy.copy, (trainer.accelerator, trainer.args))
        for collective in ("gather", "gather_for_metrics", "reduce"):
            setattr(trainer.accelerator, collective, _unchanged)
        trainer.args.average_tokens_across_devices = False
        trainer.current_gradient_accumulation_steps = 1
        trainer._metrics = collections.defaultdict(lambda: collections.defaultdict(list))
        trainer.log = _unchanged
        inputs = trainer._prepare_inputs(batch)
        labels = trainer._get_num_items_in_batch([inputs], trainer.args.device)
        with trainer.compute_loss_context_manager():
            loss: Tensor = trainer.compute_loss(model, inputs, num_items_in_batch=labels)
        return loss


def _unchanged(value: Any, *_: Any, **__: Any) -> Any:
    return value
