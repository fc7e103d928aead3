"""What Hugging Face's Trainer hands over holds the move."""

import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.utils.data import DataLoader, WeightedRandomSampler, default_collate
from torchmetrics.classification import MulticlassAccuracy
from transformers import EarlyStoppingCallback, Trainer, TrainerCallback, TrainingArguments

from examples.trainers.blobs import TEST, TRAIN, VAL, Classifier, accuracy
from torch_stackelberg import Limit, StackelbergOptimizer
from torch_stackelberg.huggingface import FinishCallback, attach

from ..problems import assert_same
from ..processes import on_ranks

QUIET = {"use_cpu": True, "report_to": "none", "disable_tqdm": True}
BY_EPOCH = {"eval_strategy": "epoch", "save_strategy": "epoch", "metric_for_best_model": "loss"}


def trainer_for(folder, callbacks=(), optimizer=None, model=None, kind=Trainer, **arguments):
    defaults = {"num_train_epochs": 3, "per_device_train_batch_size": 64, "learning_rate": 0.03}
    return kind(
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
    data = (DataLoader(examples, 64) for examples in (TRAIN, VAL))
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
    upload = mock.Mock()
    hub = {"upload_folder": upload, "hf_api": lambda: mock.Mock(upload_folder=upload)}  # 4.57, 5
    with mock.patch.multiple("transformers.trainer", create=True, **hub):
        trainer.train()
    best = trainer.state.best_model_checkpoint
    assert upload.call_args.kwargs["folder_path"] == str(tmp_path)
    assert not best.endswith(f"-{trainer.state.global_step}")
    for folder in (best, tmp_path):
        assert_same(saved_in(folder).state_dict(), trainer.model.state_dict())
    assert min(accuracy(trainer.model), accuracy(last_checkpoint(trainer))) > 0.9
    assert trainer.state.log_history[-1]["stackelberg/trust"] == attached.report().trust > 0
    assert "train_loss" in trainer.state.log_history[-1]
    assert attached.report().step == trainer.state.global_step


@pytest.mark.filterwarnings("ignore:The run was finished at step 10")
@pytest.mark.parametrize("step", [10, 20], ids=["the best", "a later one"])
def test_resuming_never_fits_the_steered_best_model_again(tmp_path, step):
    def run(resume=None):
        trainer = trainer_for(tmp_path, **BY_EPOCH | options)
        trainer.compute_metrics = lambda _: {"early": -trainer.state.global_step}
        attached = attach(trainer, VAL, budget=3)
        trainer.train(resume)
        assert trainer.state.best_model_checkpoint.endswith("checkpoint-10")
        return trainer.model.state_dict(), attached.report().held_out_loss

    options = {"load_best_model_at_end": True, "metric_for_best_model": "early"}
    first = run()
    assert_same(run(str(tmp_path / f"checkpoint-{step}")), first)
    assert first[1] > 0


class Preempt(TrainerCallback):
    """At step 8 it does what the handler of SIGTERM does, or else stops the run by itself."""

    manager = None

    def on_step_end(self, args, state, control, **_):
        if state.global_step == 8 and self.manager:
            self.manager.is_checkpoint_requested = True
        elif state.global_step == 8:
            control.should_save = control.should_training_stop = True


def finished(trainer, resume=None):
    attached = attach(trainer, VAL, budget=3)
    trainer.train(resume)
    return trainer.model.state_dict(), attached.report()


@pytest.mark.skipif(not hasattr(TrainingArguments, "enable_jit_checkpoint"), reason="too old")
def test_a_preempted_run_makes_no_move_and_resumes_bit_for_bit(tmp_path):
    trainer = trainer_for(tmp_path, enable_jit_checkpoint=True)
    trainer.add_callback(preempt := Preempt())
    callbacks = trainer.callback_handler.callbacks
    (preempt.manager,) = (x.jit_manager for x in callbacks if hasattr(x, "jit_manager"))
    assert finished(trainer)[1].trust is None
    assert_same(finished(trainer_for(tmp_path), True), finished(trainer_for(tmp_path / "whole")))


def test_a_run_that_a_callback_stops_takes_its_move_back_when_it_resumes(tmp_path):
    assert finished(trainer_for(tmp_path, [Preempt()]))[1].trust > 0
    with pytest.warns(UserWarning, match="taken its move back"):
        weights, report = finished(trainer_for(tmp_path), True)
    whole, honest = finished(trainer_for(tmp_path / "whole"))
    torch.testing.assert_close(weights, whole, atol=1e-2, rtol=0)
    assert report.held_out_loss == pytest.approx(honest.held_out_loss, rel=0.02)


class OwnLoader(Trainer):
    def get_train_dataloader(self):
        return DataLoader(TRAIN[:], 64, shuffle=True)


class OwnSampler(Trainer):
    def _get_train_sampler(self, *_):
        return WeightedRandomSampler(torch.ones(len(TRAIN)), len(TRAIN))


class OwnBatches(Trainer):
    def get_train_dataloader(self):
        rows = torch.randint(len(self.train_dataset), (10, 64)).tolist()
        return DataLoader(self.train_dataset, batch_sampler=rows, collate_fn=self.collate)

    def collate(self, examples):
        return {name: default_collate([x[name] for x in examples]) for name in TRAIN[0]}


class TwoDevices(Trainer):
    """What `python train.py` gives on two GPUs, but for the scattering."""

    def __init__(self, model, arguments, **options):
        arguments._n_gpu = 2
        super().__init__(model, arguments, **options)

    def _wrap_model(self, model, *_, **__):
        return model

    def compute_loss(self, model, inputs, num_items_in_batch=None):
        is_ours = not hasattr(self.accelerator.gather, "__self__")
        assert self.args.n_gpu == (1 if is_ours else 2)
        assert len(inputs["labels"]) <= 64 * self.args.n_gpu
        return model(**inputs)["loss"]


@pytest.mark.parametrize("kind", [OwnLoader, OwnSampler, OwnBatches, TwoDevices])
def test_the_leader_reads_each_trusted_example_once_under_any_subclass(tmp_path, kind):
    trainer = trainer_for(tmp_path, kind=kind, save_strategy="no")
    report = finished(trainer)[1]
    loss = trainer.model(**default_collate(VAL))["loss"].item()
    assert report.val_loss == pytest.approx(loss, rel=1e-5)
    assert accuracy(trainer.model) > 0.85


def test_a_subclass_that_adds_examples_to_the_trusted_set_gets_a_warning(tmp_path):
    class Mixing(Trainer):
        def get_train_dataloader(self):
            examples = [{name: x[name] for name in TRAIN[0]} for x in self.train_dataset]
            return DataLoader(examples + TEST[:50], 64)

    with pytest.warns(UserWarning, match="made 200 examples out of the 150"):
        finished(trainer_for(tmp_path, kind=Mixing, max_steps=1))


def test_an_optimizer_that_wraps_another_stays_the_base(tmp_path):
    class Halving(torch.optim.Optimizer):
        def __init__(self, optimizer):
            super().__init__(optimizer.param_groups, optimizer.defaults)
            self.optimizer = optimizer

        def step(self, closure=None):
            self.optimizer.step(closure)
            torch._foreach_mul_([p.data for p in self.param_groups[0]["params"]], 0.5)

    def run(is_attached):
        model = Classifier()
        optimizer = Halving(torch.optim.SGD(model.parameters(), 0.1))
        trainer = trainer_for(tmp_path, (), optimizer, model, max_steps=3)
        if is_attached:
            attach(trainer, VAL, leader=[], alpha=0)
        trainer.train()
        return model.state_dict()

    assert_same(run(True), run(False))


def test_a_best_checkpoint_that_cannot_be_steered_is_named_at_the_start(tmp_path):
    attach(trainer := trainer_for(tmp_path, max_steps=1, **BY_EPOCH), VAL, budget=1)
    with pytest.warns(UserWarning, match="Pass load_best_model_at_end"):
        trainer.train()


def share_right(prediction):
    assert isinstance(prediction.predictions, np.ndarray)
    return {"right": (prediction.predictions == prediction.label_ids).mean(), "text": "no number"}


def test_compute_metrics_is_reported_before_and_after_and_leaves_the_move_alone(tmp_path):
    (plain := trainer_for(tmp_path)).train()
    trainer = trainer_for(tmp_path)
    trainer.compute_metrics = share_right
    trainer.preprocess_logits_for_metrics = lambda logits, _: logits.argmax(1)
    attached = attach(trainer, VAL, budget=3, alpha=0)
    trainer.train()
    found = attached.report().compare()["right"]
    plain.compute_metrics = share_right
    plain.preprocess_logits_for_metrics = trainer.preprocess_logits_for_metrics
    assert found.before.value == pytest.approx(plain.evaluate(VAL)["eval_right"])
    assert found.after.value == pytest.approx(accuracy(trainer.model), abs=0.06)
    assert found.gain.low > 0
    assert "right" in str(attached.report())
    attach(without := trainer_for(tmp_path), VAL, budget=3, alpha=0)
    without.train()
    assert_same(trainer.model.state_dict(), without.model.state_dict())


@pytest.mark.parametrize("part", ["compute_metrics", "preprocess_logits_for_metrics"])
def test_a_compute_metrics_that_fails_on_the_trusted_set_costs_only_its_figure(tmp_path, part):
    trainer = trainer_for(tmp_path)
    trainer.compute_metrics = share_right
    setattr(trainer, part, lambda *_: 1 / 0)
    report = finished(trainer)[1]
    assert accuracy(trainer.model) > 0.85
    assert "The metric" in str(report)


def test_attach_takes_a_metric_and_predict(tmp_path):
    def predict(model, batch):
        return model(**batch)["logits"].softmax(1), batch["labels"]

    trainer = trainer_for(tmp_path)
    attached = attach(trainer, VAL, budget=3, metric=MulticlassAccuracy(3), predict=predict)
    trainer.train()
    report = attached.report()
    torch.testing.assert_close(report.predictions.after.sum(1), torch.ones(len(VAL)))
    assert report.compare().after.value == pytest.approx(accuracy(trainer.model), abs=0.06)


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
    """It resumes in the first epoch, since transformers 4.57 shuffles a later one anew."""

    def run(folder, resume=None):
        trainer = trainer_for(folder, save_steps=8)
        attached = attach(trainer, limits={"clean": Limit(VAL, target=0.5)})
        trainer.train(resume_from_checkpoint=resume)
        return trainer.model.state_dict(), attached.report()

    whole = run(tmp_path / "whole")
    assert_same(run(tmp_path / "again", str(tmp_path / "whole/checkpoint-8")), whole)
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
