"""Results kept in runs/, so that a benchmark can be interrupted. Delete a file to start afresh."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn


class Store:
    def __init__(self, name: str) -> None:
        self.path = Path("runs") / f"{name}.jsonl"
        self.path.parent.mkdir(exist_ok=True)

    def records(self) -> list[dict[str, Any]]:
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return [json.loads(line) for line in lines]

    def get(self, run: list[Any], compute: Callable[..., Any], *arguments: Any) -> Any:
        """The scores of this run, which are computed only once."""
        for record in self.records():
            if record["run"] == run:
                return record["scores"]
        scores = compute(*arguments)
        with self.path.open("a") as file:
            print(json.dumps({"run": run, "scores": scores}), file=file)
        return scores


def cached_model(name: str, untrained: nn.Module, train: Callable[[], nn.Module]) -> nn.Module:
    """`untrained` with the weights that `train` gives, which is called only once."""
    if not (file := Path("runs/models") / f"{name}.pt").exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        torch.save(train().state_dict(), file)
    untrained.load_state_dict(torch.load(file, weights_only=True))
    return untrained


def use_one_thread() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
