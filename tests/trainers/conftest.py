from pathlib import Path

import pytest
from accelerate.state import AcceleratorState, GradientState


@pytest.fixture(autouse=True)
def fresh_trainer_state(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "trainers")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)  # Some ask for kernels.
    monkeypatch.delenv("ACCELERATE_MIXED_PRECISION", False)  # transformers 4 leaves it behind.
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
