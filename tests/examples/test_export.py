"""The files of benchmarks/export.py, read back by the examples."""

from pathlib import Path

import pytest
import torch
from text.tables import read_rows
from vision.data import load_splits

from benchmarks.move import export

WEAK = [('a "weak", café', "A")]
POOL = [(f"question {k}", "AB"[k % 2]) for k in range(230)]


@pytest.fixture(autouse=True)
def small_sets(in_a_scratch_folder, monkeypatch):
    def digits(shades):
        return (shades / 255).view(-1, 1, 1, 1).expand(-1, 1, 16, 16), shades % 10

    sets = digits(torch.arange(230, 250)), digits(torch.arange(230))
    monkeypatch.setattr(export, "digit_images", lambda folder: sets)
    monkeypatch.setattr(export, "trec_questions", lambda folder: (WEAK, POOL))
    for name in export.EXPORTS:
        Path("real", name).mkdir(parents=True)


def test_usps():
    export.main(["real", "--sets", "usps"])
    train, val, test = (
        [(round(255 * float(x.mean())), y) for x, y in images]
        for images in load_splits("folder", "data/usps", 16, 1, 0)
    )
    assert len(val) == 200
    assert sorted(train) == [(shade, shade % 10) for shade in range(230, 250)]
    assert sorted(val + test) == [(shade, shade % 10) for shade in range(230)]


def test_trec_and_its_seed():
    def written(seed):
        export.main(["real", "--sets=trec", f"--seed={seed}", f"--output={seed}"])
        files = (Path(f"{seed}/trec/{name}.csv") for name in ("weak", "trusted", "test"))
        return [[(row.text, row.label.upper()) for row in read_rows(file)] for file in files]

    weak, trusted, test = written(0)
    assert (weak, len(trusted), sorted(trusted + test)) == (WEAK, 200, sorted(POOL))
    assert set(written(1)[1]) != set(trusted)


def test_an_earlier_export_is_not_mixed_with_a_new_one(capsys):
    Path("data/usps").mkdir(parents=True)
    with pytest.raises(SystemExit):
        export.main(["real", "--seed=1"])
    assert "usps exists" in capsys.readouterr().err
