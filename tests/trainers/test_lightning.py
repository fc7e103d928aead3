"""What Lightning hands over holds the move."""

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
)

from examples.trainers.blobs import accuracy
from torch_stackelberg.lightning import FinishCallback

from ..problems import assert_same

AVERAGES = {
    "none": lambda: [],
    "EMA": lambda: [EMAWeightAveraging(decay=0.9)],
    "SWA": lambda: [StochasticWeightAveraging(0.01, swa_epoch_start=2)],
}


def fit(callbacks, **options):
    from with_lightning import Module

    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(max_epochs=3, accelerator="cpu", callbacks=callbacks, **quiet, **options)
    trainer.fit(module := Module())
    return module, trainer.optimizers[0].report()


@pytest.mark.parametrize(
    ("average", "order", "every"), [("none", 1, 2), ("EMA", 1, 1), ("EMA", -1, 1), ("SWA", 1, 1)]
)
def test_the_model_and_its_last_checkpoints_are_steered(tmp_path, average, order, every):
    saver = ModelCheckpoint(tmp_path, save_last=True, every_n_epochs=every)
    module, report = fit([FinishCallback(), *AVERAGES[average](), saver][::order])
    assert accuracy(module.model) > 0.9
    assert report.trust > 0.5
    for path in (saver.best_model_path, saver.last_model_path):
        assert_same(torch.load(path, weights_only=False)["state_dict"], module.state_dict())


def test_a_best_checkpoint_that_cannot_be_steered_is_named_at_the_start(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="stackelberg/val_loss")
    with pytest.warns(UserWarning, match="best checkpoint will lack that move"):
        fit([FinishCallback(), saver], limit_train_batches=2)
