"""The leader's terminal move, for a model that has been trained by other means."""

from typing import Any

import torch
from torch import nn

from ._game.agent import LEADER
from ._move.cross_validation import GRADIENTS, CrossValidation
from ._objective.masks import Leader
from ._objective.model import BatchLoss, LossFn, choose_loss
from ._objective.problem import Problem
from ._objective.shared_set import checked_val_loss
from ._optimizer.report import Report


@torch.compiler.disable
def steer(
    model: nn.Module,
    val_data: Any,
    *,
    loss_fn: LossFn | None = None,
    batch_loss: BatchLoss | None = None,
    leader: Leader = None,
    process_group: Any = None,
) -> Report:
    """Move a trained model towards trusted data, in place, as far as cross-validation supports.

    This is the move with which `StackelbergOptimizer` ends a run that has no target, and the
    arguments mean the same. It serves averaged weights, a restored best epoch, or someone else's
    model. If it fails or is interrupted, the weights are as they were.

    Its passes are as large as the batches of `val_data`, and run under your autocast, if any.

    Returns:
        A `Report`. Its `held_out_loss` is honest if the model has not been fitted to `val_data`.
    """
    problem = Problem(model, val_data, choose_loss(loss_fn, batch_loss), leader, process_group)
    stake = problem.stake([p for p in problem.model.parameters() if p.requires_grad], LEADER)
    if not stake.parameters:
        raise ValueError(f"leader={leader!r} leaves nothing to move. Name some parameters.")
    if torch.is_autocast_enabled(kind := problem.device.type):
        problem.passes.habits.autocast = torch.get_autocast_dtype(kind)
    with torch.inference_mode(False), torch.no_grad():
        with problem.borrow():
            problem.first_look()
        problem.rehearse(stake)
        with problem.terminal_move(stake) as start:
            outcome = CrossValidation(problem, stake, start, GRADIENTS).run()
            problem.settle()
            loss = checked_val_loss(problem.val_loss())
    return Report(
        step=0,
        val_loss=loss,
        multiplier=0.0,
        target_met=None,
        trust=outcome.trust,
        history=[],
        held_out_loss=outcome.held_out_loss,
    )
