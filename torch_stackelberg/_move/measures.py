"""What the user has asked the report to measure, and whether the outputs for that can be kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from .._data.batches import Batch
from .._model.user_loss import Predict
from .._objective.validation import ValidationLoss
from .._report.metric import Metric, MetricFunction
from .evaluation import Evaluation, held_out_examples, most_outputs_per_example
from .table import UNCHANGED, Part, predictions_of

_MOST_ASKED_FOR = 2**23  # The held-out outputs that are kept if the user wants a metric
_PASS_PREDICT = "Pass predict=lambda model, batch: (outputs, targets)"
NOT_FOUND = f"the loss does not show outputs and targets that can be joined. {_PASS_PREDICT}"
_TOO_LARGE = f"they are too large to keep. {_PASS_PREDICT}, with fewer outputs such as the argmax"


@dataclass(frozen=True)
class Measures:
    metric: Metric | None = None
    predict: Predict | None = None

    @classmethod
    def of(cls, metric: MetricFunction | None, predict: Predict | None) -> "Measures":
        if predict is not None and not callable(predict):
            raise TypeError(f"predict={predict!r} cannot be called. {_PASS_PREDICT}.")
        return cls(None if metric is None else Metric(metric), predict)

    def why_not_kept(self, val: ValidationLoss, batches: list[Batch]) -> str:
        """Why the held-out outputs cannot be kept, judging by these batches. Empty if they can."""
        size = Evaluation(val, False, True, self.predict).outputs_per_example(batches)
        if size is None:
            return NOT_FOUND
        if self.metric is None and self.predict is None:
            return _TOO_LARGE * (size > most_outputs_per_example(val))
        return _TOO_LARGE * (size * min(held_out_examples(val), val.count) > _MOST_ASKED_FOR)

    def check(self, val: ValidationLoss, places: Sequence[int]) -> None:
        """Try the metric at the present weights, on about as many examples as it will get."""
        if self.metric is None or self.metric.is_optional:
            return
        reason = self.why_not_kept(val, val.trial_batches())
        if not reason:
            sample = places[: val.units(held_out_examples(val) * val.share)]
            batches = val.on_device(val.read(sample, val.pass_size))
            row = torch.zeros(1, dtype=torch.long, device="cpu")
            results = Evaluation(val, False, True, self.predict)(batches)
            parts = [Part(0, row, row, [result]) for result in results]
            if found := predictions_of(parts, [UNCHANGED], UNCHANGED):
                self.metric.checked(found.before, found.targets)
                return
        raise ValueError(f"metric= needs the model's outputs, but {reason or NOT_FOUND}.")
