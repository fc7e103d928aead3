"""How much arithmetic one evaluation of a loss takes, and in what precision."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# The spacing of numbers near 1 in a float32 matrix product that may use TF32 or bfloat16.
_SHORTENED = {"high": 2.0**-10, "medium": 2.0**-7}
_BY_CUDNN = ("conv", "lstm", "gru", "rnn")  # The operators that use TF32 on CUDA by default


def _matmul_precision() -> float:
    try:
        setting = torch.get_float32_matmul_precision()
    except RuntimeError:  # It was set for one back end alone, which is done to allow TF32.
        setting = "high"
    return _SHORTENED.get(setting, 0.0)


class Arithmetic(TorchFunctionMode):
    """Inside `with`, watches the results that may depend on the weights. Enable gradients first.

    Attributes:
        precision: The machine epsilon of the coarsest type met, which autocast or TF32 can make
            far larger than that of the weights.
        entries: The total size of the results.
    """

    def __init__(self) -> None:
        super().__init__()
        self.precision, self.entries = 0.0, 0
        self._single = _matmul_precision()

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple) else (result,):
            # Custom functions and reentrant checkpoints compute with gradients switched off.
            if (
                isinstance(tensor, Tensor)
                and tensor.is_floating_point()
                and (tensor.requires_grad or not torch.is_grad_enabled())
            ):
                self._count(tensor, getattr(function, "__name__", ""))
        return result

    def _count(self, tensor: Tensor, name: str) -> None:
        self.entries += tensor.numel()
        self.precision = max(self.precision, torch.finfo(tensor.dtype).eps)
        if tensor.dtype == torch.float32:
            by_cudnn = tensor.is_cuda and name.startswith(_BY_CUDNN)
            self.precision = max(self.precision, self._single, _SHORTENED["high"] * by_cudnn)
