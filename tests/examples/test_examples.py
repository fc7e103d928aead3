"""The examples of `solve` and the documents' code, run as a user would run them."""

import inspect
import re

import pytest

import torch_stackelberg

from .running import ROOT, run, torchrun


def test_solve_under_torchrun(tmp_path):
    output = torchrun(tmp_path, ROOT / "examples/distributed_solve.py", "--steps=16")
    assert re.search(r"^converged .* on 2 rank", output)


def test_curve_fitting(tmp_path):
    fits = re.findall(
        r"converged .* V = (\S+), K = (\S+),", run(tmp_path, ROOT / "examples/curve_fitting.py")
    )
    assert len(fits) == 3
    assert [float(x) for fit in fits for x in fit] == pytest.approx([2.0, 0.5] * 3, abs=0.06)
    assert (tmp_path / "runs/curve_fitting/algorithms.png").exists()


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("README.md", r"The move helped(.|\n)*accuracy: .* before, 0\.9\d+ after"),
        ("docs/solve.md", "^converged"),
    ],
)
def test_the_first_python_block_runs_as_it_stands(tmp_path, page, expected):
    code = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[0]
    (tmp_path / "block.py").write_text(code)
    assert re.search(expected, run(tmp_path, "block.py"))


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
