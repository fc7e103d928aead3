"""Recognises a cross-entropy with soft labels that is not written as `F.cross_entropy`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_PRODUCTS = ("mul", "__mul__", "__rmul__")


@dataclass(frozen=True)
class SoftLabels:
    """Each entry of the call's result stands for `factor` times its example's cross-entropy.

    If the result is a single number, it stands for `factor` times the sum of those.
    """

    log_probabilities: Tensor
    labels: Tensor
    factor: Tensor | float


class SoftLabelFinder:
    """Sees the calls of one pass. It finds `kl_div`, and labels times log-probabilities."""

    def __init__(self) -> None:
        self._logs: Tensor | None = None  # The latest log-probabilities with a row per example
        self._probabilities: set[torch.Size] = set()  # The shapes of any that the pass has computed

    def see(
        self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any
    ) -> SoftLabels | None:
        if name == "log_softmax":
            axis = args[1] if len(args) > 1 else kwargs.get("dim")
            self._logs = result if result.ndim == 2 and axis != 0 else None
        elif name in ("softmax", "exp"):
            self._probabilities.add(result.shape)
        if (logs := self._logs) is None or name not in ("kl_div", *_PRODUCTS) or len(args) != 2:
            return None
        others = [x for x in args if x is not logs]
        if len(others) != 1 or getattr(others[0], "shape", None) != logs.shape:
            return None
        labels, (rows, classes) = others[0].detach().to(logs.dtype), logs.shape
        if name == "kl_div":
            divisors = {"none": classes, "sum": 1, "batchmean": rows, "mean": rows * classes}
            labels = labels.exp() if kwargs.get("log_target") else labels
            return SoftLabels(logs, labels, 1 / divisors[kwargs.get("reduction", "mean")])
        if logs.shape in self._probabilities:  # It may be an entropy, or a focal loss's weight.
            return None
        return SoftLabels(logs, labels.abs(), -labels.sum().sign() / classes)
