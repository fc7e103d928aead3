"""Whole runs of the image example."""

import contextlib
import io
import runpy
from pathlib import Path
from unittest import mock

import image_classification
import predict_images
import pytest
import torch
from launch import World
from PIL import Image
from sklearn.datasets import load_digits
from vision.checkpoints import Checkpoint
from vision.config import load_config
from vision.data import load_splits
from vision.saving import load_model

from ..processes import on_ranks
from .pictures import write_colours
from .running import ROOT, accuracies, table, torchrun

SCRIPT, DIGITS = ROOT / "examples/image_classification.py", ROOT / "configs/digits.yaml"
CPU = torch.device("cpu")


def example(*overrides, file=DIGITS, rank=0, size=1):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        image_classification.main(load_config(file, list(overrides)), World(CPU, rank, size))
    return output.getvalue()


def without_pictures():
    savers = dict.fromkeys(("save_plot", "save_gallery"), mock.DEFAULT)
    return mock.patch.multiple(image_classification, save_report_plot=lambda *_: False, **savers)


def predicted(*words):
    predict_images.main(predict_images.build_parser().parse_args([*words, "--output=labels.csv"]))
    return {row["file"]: row["label"] for row in table("labels.csv")}


def test_the_demo():
    results = accuracies(output := example())
    assert "The move helped" in output
    assert list(results) == ["AdamW", "AdamW + 50 fine-tuning steps", "Stackelberg"]
    plain, fine_tuned, ours = results.values()
    assert plain < 75
    assert min(fine_tuned, ours) > 88
    files = {"model", "disputed.csv", "training.png", "changes.png", "report.png"}
    assert {path.name for path in Path("runs/digits").iterdir()} == files

    digits, disputed = load_digits(), table("runs/digits/disputed.csv")[:100]
    assert sum(int(row["label"]) != digits.target[int(row["row"])] for row in disputed) > 90
    Path("new").mkdir()
    for k, image in enumerate(digits.images[:100]):
        Image.fromarray((image * 255 / 16).astype("uint8")).resize((32, 32), 0).save(f"new/{k}.png")
    labels = predicted("runs/digits/model", "new")
    assert sum(labels[f"new/{k}.png"] == str(digits.target[k]) for k in range(100)) > 85


@pytest.mark.parametrize("model", ["cnn", "resnet18"])
def test_image_folders(model):
    write_colours(Path("images"), train="abc", val="bc")
    # BatchNorm's running statistics need this many steps to forget their first values.
    overrides = f"model={model}", "steps=80", "image_size=8", "fine_tune_steps=[]"
    overrides += ("stackelberg.budget=0.2",)
    with without_pictures():
        output = example(*overrides, file=ROOT / "configs/folder.yaml")
    assert "24 training, 20 validation and 6 test images" in output
    assert accuracies(output)["Stackelberg"] == 100
    labels = predicted("runs/folder/model", "images/val", "images/train/a/0.png")
    assert (
        [Path(file).parent.name for file in labels]
        == [*labels.values()]
        == [*"b" * 10, *"c" * 10, "a"]
    )


def test_a_misfiled_image_is_listed_by_its_name():
    write_colours(Path("images"), train="abc", val="abc", test="abc")
    Path("images/train/a/3.png").rename("images/train/b/stray.png")
    with without_pictures():
        overrides = "model=mlp", "steps=15", "image_size=4", "stackelberg.budget=1"
        example(*overrides, "fine_tune_steps=[]", file=ROOT / "configs/folder.yaml")
    (row,) = table("runs/folder/disputed.csv")
    assert (row["file"], row["label"], row["suggested"]) == ("images/train/b/stray.png", "b", "a")


def test_only_the_options_that_were_set_reach_the_optimizer(monkeypatch):
    spy = mock.Mock(wraps=image_classification.StackelbergOptimizer)
    monkeypatch.setattr(image_classification, "StackelbergOptimizer", spy)
    monkeypatch.setattr(image_classification, "save_plot", mock.Mock())
    output = example("steps=2", "stackelberg.budget=2", "fine_tune_steps=[3,1]")
    assert set(spy.call_args.kwargs) == {"loss_fn", "total_steps", "base", "budget"}
    assert spy.call_args.kwargs["budget"] == 2
    assert list(accuracies(output))[1:3] == [f"AdamW + {n} fine-tuning steps" for n in (1, 3)]


def interrupted_after(step, *overrides, **ranks):
    save = Checkpoint.save

    def save_and_stop(self, now):
        save(self, now)
        if now == step:
            raise KeyboardInterrupt

    with mock.patch.object(Checkpoint, "save", save_and_stop), pytest.raises(KeyboardInterrupt):
        example(*overrides, **ranks)


def whole_and_resumed(rank, size, folder, *overrides):
    """What each of the two runs printed, and the curves that it plotted."""
    words = "steps=21", "checkpoint_every=10", f"output={folder}", "fine_tune_steps=2", *overrides

    def finished():
        with without_pictures() as drawn:
            plot = drawn["save_plot"]
            output = example(*words, rank=rank, size=size)
        if size > 1:
            torch.distributed.barrier()
        return output, plot.call_args and plot.call_args.args[1]

    whole = finished()
    interrupted_after(20, *words, rank=rank, size=size)
    if size > 1:
        torch.distributed.barrier()
    files = sorted(path.name for path in folder.iterdir())
    return whole, finished(), files


@pytest.mark.parametrize(("size", "shard"), [(1, False), (2, False), (2, True)])
def test_a_resumed_run_ends_like_a_whole_one(tmp_path, size, shard):
    arguments = (
        size,
        tmp_path / "run",
        f"shard={shard}",
        "task=clean",
        "lr=0.02",
        "val_size=60",
        "stackelberg.budget=1",
    )
    if size == 1:
        first = whole_and_resumed(0, *arguments)
    else:
        first, second = on_ranks(size, tmp_path, whole_and_resumed, *arguments)
        assert second[:2] == (("", None), ("", None))
    (whole, curves), (resumed, resumed_curves), files = first
    assert files == ["checkpoint-20.shards"] * shard + ["checkpoint.pt", "disputed.csv", "model"]
    assert resumed == whole.replace("Starting at step 0", "Resuming from step 20") != whole
    assert resumed_curves == curves
    assert [accuracy > 80 for accuracy in accuracies(resumed).values()] == [True] * 3
    assert not list((tmp_path / "run").glob("checkpoint*"))
    saved, (_, _, test) = load_model(tmp_path / "run/model"), load_splits("digits", "", None, 60, 0)
    is_right = saved.model(test.source[test.rows]).argmax(1) == test.labels
    assert 100 * is_right.float().mean() == pytest.approx(
        accuracies(resumed)["Stackelberg"], abs=0.3
    )


SHARDED = "shard=true", "model=cnn", "task=clean", "lr=0.01", "steps=31", "checkpoint_every=30"
SHARDED += "val_size=60", "stackelberg.budget=1"


def sharded_until_the_last_step(rank, folder):
    interrupted_after(30, *SHARDED, f"output={folder}", rank=rank, size=2)


def sharded_alone(_, folder):
    with without_pictures():
        return example(*SHARDED, f"output={folder}", "fine_tune_steps=[]")


def test_the_shards_of_two_ranks_resume_on_one(tmp_path):
    on_ranks(2, tmp_path, sharded_until_the_last_step, tmp_path / "run")
    (output,) = on_ranks(1, tmp_path, sharded_alone, tmp_path / "run")
    assert "on 1 × cpu, sharded\nResuming from step 30" in output
    assert [accuracy > 80 for accuracy in accuracies(output).values()] == [True] * 2


def test_another_run_does_not_take_the_checkpoint():
    interrupted_after(1, "checkpoint_every=1")
    with pytest.raises(ValueError, match="unfinished run with another lr. Delete it"):
        example("lr=0.1", "fine_tune_steps=7")


def test_sharding_needs_torchrun():
    with pytest.raises(ValueError, match="shard=true needs ranks .* `torchrun"):
        example("shard=true")


def test_time_slices_under_torchrun(tmp_path):
    words = "steps=80", "task=clean", "lr=0.001", "stackelberg.target=0.3"
    output = torchrun(tmp_path, SCRIPT, ROOT / "configs/time_slices.yaml", *words)
    assert output.count("on 2 × ") == 1
    assert [accuracy > 80 for accuracy in accuracies(output).values()] == [True] * 3
    assert "Rank 0 had the slices: 0, 1\nRank 1 had the slices: 2, 3\n" in output
    assert "the leader in 0" not in output
    assert "the follower in 0" not in output
    assert (tmp_path / "runs/time_slices/slices.png").exists()


def test_an_unknown_key_is_a_message_and_no_traceback(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [str(SCRIPT), str(DIGITS), "stepz=3"])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(str(SCRIPT), run_name="__main__")
    assert capsys.readouterr().err.startswith("error: stepz=3: unknown key")
