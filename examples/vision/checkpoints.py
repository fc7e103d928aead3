"""A checkpoint that is never half written, and is only resumed by the run that wrote it."""

import os
from pathlib import Path
from typing import Any

import torch


def save(path: Path, state: dict[str, Any]) -> None:
    draft = path.with_suffix(".partial")
    with draft.open("wb") as file:
        torch.save(state, file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def load(path: Path, config: dict[str, Any]) -> dict[str, Any] | None:
    if not path.exists():
        return None
    state = torch.load(path, map_location="cpu", weights_only=True)
    free = ("output", "timeout", "checkpoint_every")
    if changed := [k for k in config if k not in free and config[k] != state["config"].get(k)]:
        raise ValueError(
            f"{path} is from an unfinished run with another {' and '.join(changed)}. Delete it, or "
            "set output to another folder."
        )
    return state
