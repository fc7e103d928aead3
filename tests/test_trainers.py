"""The trainer examples against the real libraries."""

import importlib
from pathlib import Path

import pytest
from accelerate.state import AcceleratorState, GradientState

from .problems import assert_same


@pytest.fixture(autouse=True)
def examples_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "trainers")
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


@pytest.mark.parametrize(
    ("name", "checkpoint"),
    [("lightning", "step=50.ckpt"), ("hugging_face", "checkpoint-50"), ("accelerate", "step-50")],
)
def test_the_trainer_reaches_the_terminal_time_and_resumes_exactly(tmp_path, name, checkpoint):
    example = importlib.import_module(f"with_{name}")
    model, report = example.train(str(tmp_path))
    assert report.step == 120
    assert report.trust > 0.3
    assert example.accuracy(model) > 0.9
    resumed, resumed_report = example.train(str(tmp_path / "again"), str(tmp_path / checkpoint))
    assert_same(resumed.state_dict(), model.state_dict())
    assert resumed_report == report
