"""The model and the loss of a Trainer, in the form in which the optimizer takes them."""

import collections
import copy
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from .._optimizer.base import parameter_indices


def stand_in(trainer: Any) -> Any:
    """A copy of the trainer that works on one device alone, and leaves its metrics untouched."""
    twin = copy.copy(trainer)
    twin.accelerator, twin.args = copy.copy(trainer.accelerator), copy.copy(trainer.args)
    for name in ("gather", "gather_for_metrics", "reduce", "prepare"):
        setattr(twin.accelerator, name, _unchanged)
    twin.args.average_tokens_across_devices = False
    if (devices := trainer.args.n_gpu) > 1:  # Our passes do not go through DataParallel.
        twin.args._n_gpu, twin._train_batch_size = 1, max(trainer._train_batch_size // devices, 1)
    twin.model_wrapped, twin.current_gradient_accumulation_steps = trainer.model, 1
    # TRL and sentence-transformers add up the figures of each pass in these.
    twin._metrics = collections.defaultdict(lambda: collections.defaultdict(list))
    twin.accum_loss_components = collections.defaultdict(dict)
    twin.log = _unchanged
    return twin


@dataclass(frozen=True)
class TrainerLoss:
    """The trainer's `compute_loss`, on this rank's batch alone."""

    trainer: Any

    def __call__(self, _: nn.Module, batch: Any) -> Tensor:
        trainer = stand_in(self.trainer)
        inputs = trainer._prepare_inputs(batch)
        labels = trainer._get_num_items_in_batch([inputs], trainer.args.device)
        with trainer.compute_loss_context_manager():
            loss: Tensor = trainer.compute_loss(trainer.model, inputs, num_items_in_batch=labels)
        return loss


def trained_module(trainer: Any, base: Optimizer) -> nn.Module:
    """The model, together with any loss of the trainer's that has weights of its own."""
    others = parameter_indices(base).keys() - set(trainer.model.parameters())
    things = (x for v in vars(trainer).values() for x in (v.values() if type(v) is dict else [v]))
    losses = [x for x in things if isinstance(x, nn.Module) and others & set(x.parameters())]
    return _ModelWithLosses(trainer.model, losses) if losses else trainer.model


class _ModelWithLosses(nn.Module):
    def __init__(self, model: nn.Module, losses: list[nn.Module]) -> None:
        super().__init__()
        self.model, self.losses = model, nn.ModuleList(losses)

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        return self.model(*arguments, **keywords)


def _unchanged(value: Any, *_: Any, **__: Any) -> Any:
    return value
