"""What Lightning hands over holds the move."""

import importlib
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
    Timer,
)

from examples.trainers.blobs import accuracy
from torch_stackelberg.lightning import FinishCallback

from ..problems import assert_same

AVERAGES = {
    "none": lambda: [],
    "EMA": lambda: [EMAWeightAveraging(decay=0.9)],
    "SWA": lambda: [StochasticWeightAveraging(0.01, swa_epoch_start=2)],
}


def fit(callbacks, resume=None, **options):
    from with_lightning import Module

    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(max_epochs=3, accelerator="cpu", callbacks=callbacks, **quiet, **options)
    trainer.fit(module := Module(), ckpt_path=resume)
    return module, trainer.optimizers[0].report()


@pytest.mark.parametrize(
    ("average", "order", "every"), [("none", 1, 2), ("EMA", 1, 1), ("EMA", -1, 1), ("SWA", 1, 1)]
)
def test_the_model_and_its_last_checkpoints_are_steered(tmp_path, average, order, every):
    saver = ModelCheckpoint(tmp_path, save_last=True, every_n_epochs=every)
    module, report = fit([FinishCallback(), *AVERAGES[average](), saver][::order])
    assert accuracy(module.model) > 0.9
    assert report.trust > 0.5
    assert report.compare().after.value == pytest.approx(accuracy(module.model), abs=0.06)  # Its F1
    for path in (saver.best_model_path, saver.last_model_path):
        assert_same(torch.load(path, weights_only=False)["state_dict"], module.state_dict())


def test_a_best_checkpoint_that_cannot_be_steered_is_named_at_the_start(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="stackelberg/val_loss")
    with pytest.warns(UserWarning, match="best checkpoint will lack that move"):
        fit([FinishCallback(), saver], limit_train_batches=2)


class AtStep(pl.Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == self.step:
            self.action(trainer)


@pytest.mark.filterwarnings("ignore:The leader moves the weights at the end")
def test_a_linked_last_checkpoint_is_steered_and_the_best_stays_as_it_was(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="step", save_last="link")
    stop = AtStep(30, lambda trainer: setattr(trainer, "should_stop", True))
    module, report = fit([FinishCallback(), saver, stop])
    best, last = (
        torch.load(x, weights_only=False) for x in (saver.best_model_path, saver.last_model_path)
    )
    assert (best["global_step"], last["global_step"], report.trust > 0) == (20, 30, True)
    assert_same(last["state_dict"], module.state_dict())


def test_max_time_pauses_a_run_which_then_resumes_bit_for_bit(tmp_path):
    timer, saver = Timer("01:00:00:00"), ModelCheckpoint(tmp_path, save_last=True)
    expire = AtStep(20, lambda _: setattr(timer, "_duration", 0))
    with pytest.warns(UserWarning, match="max_time has stopped the run"):
        report = fit([FinishCallback(), timer, saver, expire])[1]
    assert (report.step, report.trust) == (20, None)
    runs = (
        fit([FinishCallback()], x, enable_checkpointing=False)
        for x in (saver.last_model_path, None)
    )
    assert_same(*((module.state_dict(), report) for module, report in runs))


def test_a_folder_named_lightning_does_not_break_the_import(tmp_path, monkeypatch):
    (tmp_path / "lightning").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torch_stackelberg.lightning")
    callback = importlib.import_module("torch_stackelberg.lightning").FinishCallback
    sys.modules.pop("lightning", None)
    assert issubclass(callback, pl.Callback)
