import sys

import pytest

from .running import ROOT

# The examples are scripts, which import their neighbours by their bare names.
sys.path.insert(0, str(ROOT / "examples"))


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
