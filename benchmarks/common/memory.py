"""Two ways to measure memory."""

import gc
import os
import re
from pathlib import Path

import torch

# With these, the C library hands freed blocks back at once, so a peak counts live memory only.
EAGER_FREE = {**os.environ, "MALLOC_MMAP_THRESHOLD_": "16384", "MALLOC_TRIM_THRESHOLD_": "16384"}


def live_tensor_bytes() -> int:
    """The storage of every dense tensor that Python can reach."""
    gc.collect()
    tensors = (t for t in gc.get_objects() if type(t) is torch.Tensor and torch._C._has_storage(t))
    return sum(
        {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}.values()
    )


class Peak:
    """The most resident memory since it was made, above what the process had then. Linux only."""

    def __init__(self) -> None:
        gc.collect()
        Path("/proc/self/clear_refs").write_text("5")
        self._baseline = self._read("VmRSS")

    def mebibytes(self) -> float:
        return (self._read("VmHWM") - self._baseline) / 1024

    @staticmethod
    def _read(name: str) -> int:
        return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
