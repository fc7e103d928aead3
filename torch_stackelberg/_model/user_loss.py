"""The two forms in which the user can pass a loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

BatchLoss = Callable[[Any, Any], Tensor]
LossFn = Callable[[Any, Any], Tensor]
Predict = Callable[[Any, Any], tuple[Any, Any]]


def choose_loss(loss_fn: LossFn | None, batch_loss: BatchLoss | None) -> BatchLoss:
    if (loss_fn is None) == (batch_loss is None):
        raise ValueError(
            "Pass exactly one of loss_fn, called as loss_fn(model(x), y), and batch_loss, called "
            "as batch_loss(model, batch)."
        )
    name, given = ("loss_fn", loss_fn) if batch_loss is None else ("batch_loss", batch_loss)
    if not callable(given):
        raise TypeError(f"{name}={given!r} cannot be called. Pass a function.")
    return PairLoss(given) if batch_loss is None else given


@dataclass
class PairLoss:
    loss_fn: LossFn
    pairs: list[Any] | None = None  # Where `recording_pairs` collects the arguments of `loss_fn`

    def __call__(self, model: nn.Module, batch: Any) -> Tensor:
        if not isinstance(batch, (tuple, list)) or len(batch) != 2:
            raise TypeError(
                f"loss_fn needs batches that are (x, y) pairs, but got a {type(batch).__name__} "
                "that is not one. Pass the data as a tuple (x, y), or batch_loss=f(model, batch) "
                "for any other kind of batch."
            )
        pair = model(batch[0]), batch[1]
        if self.pairs is not None:
            self.pairs.append(pair)
        return self.loss_fn(*pair)


@contextmanager
def recording_pairs(loss: BatchLoss) -> Iterator[list[Any]]:
    """Collect the outputs and the targets of each call, if the loss was passed as `loss_fn`."""
    if not isinstance(loss, PairLoss):
        yield []
        return
    try:
        loss.pairs = []
        yield loss.pairs
    finally:
        loss.pairs = None


def scalar(loss: object) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise ValueError(
            f"The loss must be a scalar tensor, but got {got}. Return the mean over the "
            "batch, as with reduction='mean'."
        )
    return loss.reshape(()) if loss.ndim else loss
