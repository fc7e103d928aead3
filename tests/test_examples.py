"""The examples and the documents' code, run as a user would run them."""

import inspect
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
from PIL import Image

import torch_stackelberg

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {
    **os.environ,
    "OMP_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "lo",
    "PYTHONPATH": str(ROOT),
}
IMAGES = [ROOT / "examples/image_classification.py", ROOT / "configs/digits.yaml"]


def torchrun():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]


def run(folder, *words, code=0):
    result = subprocess.run(
        [sys.executable, *words],
        cwd=folder,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == code, result.stderr
    return result.stderr if code else result.stdout


def accuracies(output):
    return [float(number) for number in re.findall(r"test accuracy: ([\d.]+)%", output)]


def test_the_demo(tmp_path):
    plain, ours = accuracies(run(tmp_path, *IMAGES))
    assert ours > plain + 8
    assert [path.name for path in (tmp_path / "runs/digits").iterdir()] == ["training.png"]


@pytest.mark.parametrize("model", ["cnn", "resnet18"])
def test_image_folders(tmp_path, model):
    for part, classes in {"train": "abc", "val": "bc"}.items():
        for name in classes:
            (folder := tmp_path / "images" / part / name).mkdir(parents=True)
            for k in range(10):
                colour = tuple(200 * (channel == name) + 5 * k for channel in "abc")
                Image.new("RGB", (20 + k, 24), colour).save(folder / f"{k}.png")
    output = run(
        tmp_path,
        IMAGES[0],
        ROOT / "configs/folder.yaml",
        f"model={model}",
        "steps=30",
        "image_size=8",
    )
    assert "24 training, 20 validation and 6 test images" in output
    assert accuracies(output)[1] == 100


def test_an_unknown_key_is_a_message_and_no_traceback(tmp_path):
    assert run(tmp_path, *IMAGES, "stepz=3", code=2).startswith("error: stepz=3: unknown key")


def test_under_torchrun_it_resumes_after_a_rank_is_killed(tmp_path):
    words, checkpoint = (
        [*IMAGES, "steps=500", "checkpoint_every=50", "timeout=60"],
        tmp_path / "runs/digits/checkpoint.pt",
    )
    launcher = subprocess.Popen(
        [sys.executable, *torchrun(), *words], cwd=tmp_path, env=ENVIRONMENT
    )
    try:
        deadline = time.monotonic() + 200
        while not checkpoint.exists() and launcher.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
        next(
            c for c in psutil.Process(launcher.pid).children() if c.environ().get("RANK") == "1"
        ).kill()
        assert launcher.wait(120) != 0
    finally:
        launcher.terminate()
    step = torch.load(checkpoint, weights_only=True)["step"]
    output = run(tmp_path, *torchrun(), *words)
    assert "on 2 × " in output
    assert f"Resuming from step {step}" in output
    assert accuracies(output)[1] > 90


def test_solve_under_torchrun(tmp_path):
    output = run(tmp_path, *torchrun(), ROOT / "examples/distributed_solve.py", "--steps=16")
    assert re.search(r"^converged .* on 2 rank", output)


def test_curve_fitting(tmp_path):
    fits = re.findall(
        r"converged .* V = (\S+), K = (\S+),", run(tmp_path, ROOT / "examples/curve_fitting.py")
    )
    assert len(fits) == 3
    assert [float(x) for fit in fits for x in fit] == pytest.approx([2.0, 0.5] * 3, abs=0.06)
    assert (tmp_path / "runs/curve_fitting/algorithms.png").exists()


@pytest.mark.parametrize(
    ("page", "expected"), [("README.md", r"accuracy: 9\d"), ("docs/solve.md", "^converged")]
)
def test_the_first_python_block_runs_as_it_stands(tmp_path, page, expected):
    code = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[0]
    assert re.search(expected, run(tmp_path, "-c", code))


def test_the_reference_covers_every_public_name_and_argument():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in torch_stackelberg.__all__:
        assert f"## `{name}`" in reference
        arguments = (
            []
            if name == "Status"
            else inspect.signature(getattr(torch_stackelberg, name)).parameters
        )
        assert [a for a in arguments if f"`{a}`" not in reference and a[0] != "_"] == []
