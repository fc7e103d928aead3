"""The image example's config files, as different editors save them."""

from pathlib import Path

import pytest

from examples.vision.config import load_config

CONFIGS = Path(__file__).parents[2] / "configs"
TEXT = "# 8×8\nsteps: 30\nlr: 0.001\nstackelberg:\n  target: 0.5\n"


@pytest.mark.parametrize("file", sorted(CONFIGS.iterdir()), ids=lambda path: path.name)
def test_shipped_configs_load_and_overrides_win(file):
    config = load_config(file, ["steps=7", "stackelberg.leader=[1.*]"])
    assert config.dataset == {"digit_shift": "folder", "time_slices": "digits"}.get(
        file.stem, file.stem
    )
    assert (config.steps, config.stackelberg.given()["leader"]) == (7, ["1.*"])


def test_options_that_are_zero_or_empty_count_as_given():
    config = load_config(None, ["stackelberg.alpha=0", "stackelberg.leader=[]"])
    assert config.stackelberg.given() == {"alpha": 0, "leader": []}


@pytest.mark.parametrize(("value", "lengths"), [("20", [20]), ("[20,50]", [20, 50]), ("[]", [])])
def test_lengths_of_fine_tuning(value, lengths):
    assert load_config(None, [f"fine_tune_steps={value}"]).fine_tune_steps == lengths


@pytest.mark.parametrize("content", ["", " \n\n", "# steps: 3\n", "\ufeff", "---\n", "{}"])
def test_a_file_without_settings_is_refused(tmp_path, content):
    (tmp_path / "config.yaml").write_bytes(content.encode())
    with pytest.raises(ValueError, match="config.yaml: the file holds no settings"):
        load_config(tmp_path / "config.yaml", ["steps=3"])


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("\ufeff" + TEXT).encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("0.001", "1e-3").replace("0.5", "5E-1").encode(),
    ],
    ids=["bom", "utf-16", "utf-16-be", "crlf", "exponents"],
)
def test_saved_differently_read_the_same(tmp_path, content):
    (tmp_path / "config.yaml").write_bytes(content)
    config = load_config(tmp_path / "config.yaml", [])
    assert (config.steps, config.lr, config.stackelberg.target) == (30, 0.001, 0.5)


@pytest.mark.parametrize(
    ("content", "overrides", "message"),
    [
        (b"stepz: 3", [], "unknown key 'stepz'"),
        (b"seed: 1", ["stackelberg.gamma=1"], "unknown key 'stackelberg.gamma'"),
        (b"seed: 1", ["steps"], "key=value"),
        (b"lr: fast", [], "'fast'"),
        (b"fine_tune_steps: [20, 0]", [], r"fine_tune_steps=\[20, 0\]"),
        (b"fine_tune_steps: 20,50", [], r"a list such as \[20,50\]"),
        (b"workers: -1", [], "workers=-1"),
        (b"steps: 0", [], "steps=0"),
        (b"steps: 1\nsteps: 2", [], "duplicate key"),
        (b"- 1", [], "key: value"),
        (TEXT.encode("cp1252"), [], "line 1 is in an unknown encoding"),
        (TEXT.encode("utf-16-le"), [], "UTF-16 without a byte-order mark"),
    ],
)
def test_faults_are_named(tmp_path, content, overrides, message):
    (tmp_path / "config.yaml").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        load_config(tmp_path / "config.yaml", overrides)
