"""What Hugging Face's Trainer hands over holds the move."""

import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file
from transformers import EarlyStoppingCallback, Trainer, TrainerCallback, TrainingArguments

from examples.trainers.blobs import TEST, TRAIN, VAL, Classifier, accuracy
from torch_stackelberg import Limit, StackelbergOptimizer
from torch_stackelberg.huggingface import FinishCallback, attach

from ..problems import assert_same
from ..processes import on_ranks

QUIET = {"use_cpu": True, "report_to": "none", "disable_tqdm": True}
BY_EPOCH = {"eval_strategy": "epoch", "save_strategy": "epoch", "metric_for_best_model": "loss"}


def trainer_for(folder, callbacks=(), optimizer=None, model=None, **arguments):
    defaults = {"num_train_epochs": 3, "per_device_train_batch_size": 64, "learning_rate": 0.03}
    return Trainer(
        model or Classifier(),
        TrainingArguments(str(folder), **QUIET, **defaults | arguments),
        train_dataset=[{**example, "note": "a column to drop"} for example in TRAIN],
        eval_dataset=TEST[:64],
        callbacks=list(callbacks),
        optimizers=(optimizer, None),
    )


def by_hand(folder, callbacks, **arguments):
    model = Classifier()
    base = torch.optim.AdamW(model.parameters(), 0.03)
    data = (torch.utils.data.DataLoader(examples, 64) for examples in (TRAIN, VAL))
    optimizer = StackelbergOptimizer(
        model, *data, batch_loss=lambda model, batch: model(**batch)["loss"], base=base, budget=4
    )
    return trainer_for(folder, callbacks, optimizer, model, **arguments)


def saved_in(folder):
    model = Classifier()
    model.load_state_dict(load_file(Path(folder) / "model.safetensors"))
    return model


def last_checkpoint(trainer):
    return saved_in(Path(trainer.args.output_dir) / f"checkpoint-{trainer.state.global_step}")


class StopAt(TrainerCallback):
    def __init__(self, event):
        def stop(args, state, control, **_):
            control.should_training_stop |= state.global_step >= 20

        setattr(self, event, stop)


@pytest.mark.parametrize("save_strategy", ["steps", "epoch"])
@pytest.mark.parametrize("event", ["on_init_end", "on_step_end", "on_evaluate", "on_epoch_end"])
def test_the_last_checkpoint_is_the_steered_model_however_the_run_ends(
    tmp_path, save_strategy, event
):
    callbacks = FinishCallback(), StopAt(event)
    trainer = by_hand(tmp_path, callbacks, save_strategy=save_strategy, eval_strategy="epoch")
    trainer.train()
    assert trainer.state.global_step == (30 if event == "on_init_end" else 20)
    assert_same(last_checkpoint(trainer).state_dict(), trainer.model.state_dict())
    assert accuracy(trainer.model) > 0.9


def test_the_best_model_is_steered_in_memory_on_disk_and_for_the_hub(tmp_path):
    options = {"load_best_model_at_end": True, "greater_is_better": True, "num_train_epochs": 9}
    trainer = trainer_for(tmp_path, [EarlyStoppingCallback(1)], **BY_EPOCH, **options)
    trainer.args.push_to_hub, trainer.hub_model_id = True, "nobody/nothing"
    trainer.push_in_progress = None
    attached = attach(trainer, VAL)
    with mock.patch("transformers.trainer.hf_api") as hub:
        trainer.train()
    best = trainer.state.best_model_checkpoint
    assert hub().upload_folder.call_args.kwargs["folder_path"] == str(tmp_path)
    assert not best.endswith(f"-{trainer.state.global_step}")
    for folder in (best, tmp_path):
        assert_same(saved_in(folder).state_dict(), trainer.model.state_dict())
    assert min(accuracy(trainer.model), accuracy(last_checkpoint(trainer))) > 0.9
    assert trainer.state.log_history[-1]["stackelberg/trust"] == attached.report().trust > 0


def test_a_best_checkpoint_that_cannot_be_steered_is_named_at_the_start(tmp_path):
    attach(trainer := trainer_for(tmp_path, max_steps=1, **BY_EPOCH), VAL, budget=1)
    with pytest.warns(UserWarning, match="Pass load_best_model_at_end"):
        trainer.train()


def test_steps_that_the_scaler_skips_are_counted(tmp_path):
    trainer = trainer_for(tmp_path, logging_steps=10)
    trainer.accelerator.scaler = torch.amp.GradScaler("cpu")
    attached = attach(trainer, VAL)

    def overflow(gradient):
        is_due = trainer.state.global_step in (5, 29) and trainer.model.training
        return gradient * torch.inf if is_due else gradient

    trainer.model.layers[0].weight.register_hook(overflow)
    trainer.train()
    assert trainer.accelerator.scaler.get_scale() == 2.0**14
    assert attached.report().step == 30
    assert accuracy(last_checkpoint(trainer)) > 0.9
    assert "stackelberg/val_loss" in trainer.state.log_history[0]


def test_a_run_with_limits_resumes_bit_for_bit(tmp_path):
    def run(folder, resume=None):
        trainer = trainer_for(folder, save_steps=14)
        attached = attach(trainer, limits={"clean": Limit(VAL, target=0.5)})
        trainer.train(resume_from_checkpoint=resume)
        return trainer.model.state_dict(), attached.report()

    whole = run(tmp_path / "whole")
    assert_same(run(tmp_path / "again", str(tmp_path / "whole/checkpoint-14")), whole)
    assert whole[1].limits["clean"].met


def on_one_of_two_ranks(rank, folder):
    local = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}
    os.environ.update({name: str(value) for name, value in local.items()}, MASTER_ADDR="127.0.0.1")
    trainer = trainer_for(folder, ddp_backend="gloo")
    attached = attach(trainer, VAL, budget=8)
    trainer.train()
    trainer.accelerator.wait_for_everyone()
    return trainer.model.state_dict(), last_checkpoint(trainer).state_dict(), attached.report()


def test_two_ranks_end_with_the_same_steered_model(tmp_path):
    first, second = on_ranks(2, tmp_path, on_one_of_two_ranks, tmp_path / "output")
    assert_same(first, second)
    assert_same(*first[:2])
    assert (first[2].step, first[2].trust > 0.5) == (15, True)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (VAL, {"total_steps": 5}, "takes total_steps from the trainer"),
        (VAL, {"max_rises": 0.1}, "no option max_rises. It offers .* max_rise"),
        ([], {}, "val_data is empty"),
    ],
)
def test_attach_refuses_bad_arguments_at_once(tmp_path, data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attach(trainer_for(tmp_path), data, **options)
