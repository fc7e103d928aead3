"""The trainer examples against the real libraries."""

import importlib

import pytest

from ..problems import assert_same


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


@pytest.mark.parametrize("precision", ["32-true", "bf16-true", "64-true"])
def test_lightning_finishes_a_run_that_stops_early(tmp_path, monkeypatch, precision):
    def stop(module, *_):
        module.trainer.should_stop = module.global_step >= 30

    example = importlib.import_module("with_lightning")
    monkeypatch.setattr(example.Module, "on_train_batch_end", stop)
    model, report = example.train(str(tmp_path), precision=precision)
    assert (report.step, report.trust > 0.3) == (30, True)
    assert example.accuracy(model.float()) > 0.9
