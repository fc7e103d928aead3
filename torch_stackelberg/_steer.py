"""The leader's move, for a model that has been trained by other means."""

import math
from typing import Any

import torch
from torch import nn

from ._checks import check_count
from ._data.sources import DATASET_BATCH
from ._game.agent import LEADER
from ._model.coordinates import Coordinates, LeaderSpec
from ._model.evaluator import Evaluator
from ._model.isolated import IsolatedModel
from ._model.rollback import changing_weights
from ._model.user_loss import BatchLoss, LossFn, Predict, choose_loss
from ._move.checks import check_trusted_set
from ._move.measures import Measures
from ._move.move import GRADIENTS, Move
from ._objective.rehearsal import rehearse_gradient, with_smaller_passes
from ._objective.training import TrainingLoss
from ._objective.validation import ValidationLoss
from ._optimizer.fitted import SECOND_MOVE, is_fitted, remember_move, warn_of_second_move
from ._report.metric import MetricFunction
from ._report.report import Report


@torch.compiler.disable
def steer(
    model: nn.Module,
    val_data: Any,
    *,
    loss_fn: LossFn | None = None,
    batch_loss: BatchLoss | None = None,
    train_data: Any = None,
    val_groups: Any = None,
    leader: LeaderSpec = None,
    process_group: Any = None,
    metric: MetricFunction | None = None,
    predict: Predict | None = None,
    max_gradients: int = GRADIENTS,
) -> Report:
    """Move a trained model towards trusted data, in place, as far as cross-validation supports.

    With `train_data`, this is the move with which `StackelbergOptimizer` ends a run, and the
    arguments mean the same. It serves averaged weights, a restored best epoch, or someone else's
    model. Without `train_data`, nothing holds the outputs on the training inputs, which matters
    most if the trusted set is small. If it fails or is interrupted, the weights are as they were.

    Its passes are at most as large as the batches of your loaders, and run under your autocast.

    Args:
        max_gradients: About the most gradients that the move takes, each on one batch. It stops
            sooner if held-out examples show no further gain.

    Returns:
        A `Report`. Its held-out figures are honest if the model has not been fitted to `val_data`.
    """
    check_count("max_gradients", max_gradients)
    measures = Measures.of(metric, predict)
    isolated = IsolatedModel(model, process_group)
    isolated.find_ranks()
    evaluator = Evaluator(isolated, choose_loss(loss_fn, batch_loss))
    coordinates = Coordinates(isolated.module, leader)
    trainable = [p for p in isolated.module.parameters() if p.requires_grad]
    parameters = coordinates.select(LEADER, trainable, isolated.ranks)
    if not parameters.parameters:
        raise ValueError(f"leader={leader!r} leaves nothing to move. Name some parameters.")
    if torch.is_autocast_enabled(kind := isolated.devices[0].type):
        isolated.observer.autocast = torch.get_autocast_dtype(kind)
    val = ValidationLoss(evaluator, val_data, "val_data", val_groups)
    train = None if train_data is None else TrainingLoss(evaluator, train_data)

    def move() -> Report:
        rehearse_gradient(val, parameters)
        with changing_weights(isolated, parameters) as start:
            if was_fitted := is_fitted(val):
                warn_of_second_move()
            planned = Move(val, train, parameters, coordinates.shared, measures)
            outcome = planned.run(start, max_gradients, is_early=True)
            if outcome.trust > 0:
                remember_move(val, parameters.parameters)
        return Report(
            val_loss=outcome.val_loss,
            trust=outcome.trust,
            held_out_loss=math.nan if was_fitted else outcome.held_out_loss,
            _notes=(SECOND_MOVE,) if was_fitted else (),
            _move=None if was_fitted else outcome.evidence,
        )

    with torch.inference_mode(False), torch.no_grad():
        with isolated.isolated():
            if train is not None:
                train.set_batch_size(DATASET_BATCH)
            val.find_requirements()
            val.regroup()
            val.estimate()
            check_trusted_set(val, train)
        return with_smaller_passes(move, [val])
