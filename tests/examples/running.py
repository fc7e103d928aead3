"""Starts the examples, and reads what they print."""

import contextlib
import csv
import io
import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

from ..processes import in_a_process

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {
    **os.environ,
    "OMP_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "lo",
    "PYTHONPATH": str(ROOT),
}


def _as_main(folder, script):
    os.chdir(folder)
    sys.argv = [script]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(script, run_name="__main__")
    return output.getvalue()


def run(folder, script):
    return in_a_process(_as_main, folder, str(script))


def torchrun(folder, *words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    ranks = "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"
    result = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *ranks, *words],
        cwd=folder,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def table(path):
    """The rows of a CSV file, as dicts."""
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def accuracies(output):
    """Each result's name, with its test accuracy."""
    lines = re.findall(r"^ *(.+) test accuracy: (\d+\.\d)%$", output, re.MULTILINE)
    return {name: float(number) for name, number in lines}
