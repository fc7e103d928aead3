"""Tries the leader's passes before training, and repeats work that has run out of memory."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from .._memory import is_out_of_memory
from .._model.parameters import Parameters
from .._warnings import warn
from .gradients import Term, add_gradient
from .set_loss import LossOf
from .validation import ValidationLoss

T = TypeVar("T")


def with_smaller_passes(work: Callable[[], T], sets: Sequence[ValidationLoss]) -> T:
    """Do `work`. Each time that it runs out of memory, halve our passes and start it again."""
    while True:
        try:
            return work()
        except Exception as error:
            largest = max(sets, key=lambda data: data.pass_size)
            if not is_out_of_memory(error) or not largest.shrink_passes():
                raise


def rehearse_gradient(
    data: ValidationLoss, parameters: Parameters, choose_loss: Callable[[], LossOf] | None = None
) -> None:
    """Find out how the loss on `data` can be differentiated, and do so once.

    `choose_loss` gives another loss to try, such as a pull, which may depend on what was found.
    """
    evaluator = data.evaluator
    try:
        with data.model.isolated():
            evaluator.prepare_gradients(data.small_batch(data.pass_size))
            loss_of = choose_loss() if choose_loss else evaluator.loss
            term, gradient = Term(data, data.draw(0, data.pass_size), loss_of), parameters.zeros()
            (loss,) = add_gradient([term], parameters, gradient)
            loss, norm = data.ranks.mean(float(loss)), parameters.norm(gradient)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise ValueError(
            f"The leader cannot take the gradient of the loss on {data.name}: {error!r}. The loss "
            f"must be differentiable in the model's trainable parameters, on every batch of "
            f"{data.name}. To train without the leader, pass leader=[]."
        ) from error
    if math.isfinite(loss) and not math.isfinite(norm):
        warn(
            "The gradient of the validation loss is not finite, so the leader may be unable to "
            f"act. Look for NaN or infinity in {data.name}, or for a root or logarithm of 0.",
            RuntimeWarning,
        )
