import sys
from pathlib import Path

import pytest
from accelerate.state import AcceleratorState, GradientState

sys.modules.setdefault("kernels", None)  # With it, bitsandbytes would fetch code from the Hub.


@pytest.fixture(autouse=True)
def fresh_trainer_state(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "trainers")
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
