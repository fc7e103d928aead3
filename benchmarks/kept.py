"""Keeps each measurement in a file under runs/, so that a benchmark can be interrupted."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


def kept(file: str, key: str, measure: Callable[[], Any]) -> Any:
    """The result of `measure`, unless runs/`file`.jsonl has one. Delete it to measure anew."""
    path = Path("runs") / f"{file}.jsonl"
    for line in path.read_text().splitlines() if path.exists() else ():
        if (entry := json.loads(line))["key"] == key:
            return entry["result"]
    result = measure()
    path.parent.mkdir(exist_ok=True)
    with path.open("a") as lines:
        print(json.dumps({"key": key, "result": result}), file=lines)
    return result
