"""A Trainer's `compute_metrics`, as a metric and a `predict` for the report.

Both are marked as optional: the user has not asked for them, so their failure must not stop a run.
"""

from dataclasses import dataclass
from typing import Any

from torch import nn
from transformers import EvalPrediction
from transformers.trainer_pt_utils import nested_numpify

from .trainer_loss import stand_in


def metric_options(trainer: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The optimizer's `metric` and `predict`, where the user's `options` leave them open."""
    if trainer.compute_metrics is None or options.get("metric") is not None:
        return {}
    if options.get("predict") is not None:
        return {"metric": _Metric(trainer)}
    if getattr(trainer.args, "predict_with_generate", False):
        return {}  # Generating text for each of the move's candidates would take too long.
    return {"metric": _Metric(trainer), "predict": _Predict(trainer)}


@dataclass(frozen=True)
class _Metric:
    trainer: Any
    __name__, is_optional = "compute_metrics", True

    def __call__(self, outputs: Any, targets: Any) -> Any:
        compute = self.trainer.compute_metrics
        if self.trainer.args.batch_eval_metrics:
            return compute(EvalPrediction(outputs, targets), compute_result=True)
        return compute(EvalPrediction(*nested_numpify((outputs, targets))))


@dataclass(frozen=True)
class _Predict:
    trainer: Any
    is_optional = True

    def __call__(self, _: nn.Module, batch: Any) -> tuple[Any, Any]:
        trainer = stand_in(self.trainer)
        outputs, targets = trainer.prediction_step(trainer.model, batch, False)[1:]
        if trainer.preprocess_logits_for_metrics is not None:
            outputs = trainer.preprocess_logits_for_metrics(outputs, targets)
        return outputs, targets
