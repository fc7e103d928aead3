"""A checkpoint that is never half written, and is only resumed by the run that wrote it.

Rank 0 writes checkpoint.pt. Sharded weights and optimizer states go first to a folder beside it,
through `torch.distributed.checkpoint`, and count only once that file names their step.
"""

import dataclasses
import os
import shutil
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from .config import Config
from .run import Run

_MAY_CHANGE = ("output", "timeout", "checkpoint_every", "fine_tune_steps", "workers")


class Checkpoint:
    """Every rank calls every method."""

    def __init__(self, runs: dict[str, Run], config: Config, is_first_rank: bool) -> None:
        self.runs, self.is_sharded, self.is_first_rank = runs, config.shard, is_first_rank
        self.settings = dataclasses.asdict(config)
        self.file = Path(config.output) / "checkpoint.pt"
        self.file.parent.mkdir(parents=True, exist_ok=True)

    def save(self, step: int) -> None:
        if self.is_sharded:
            dcp.save(self._shards(), checkpoint_id=self._shard_folder(step))
        if not self.is_first_rank:
            return
        state: dict[str, Any] = {"step": step, "config": self.settings}
        for name, run in self.runs.items():
            state[name] = {key: part.state_dict() for key, part in self._whole_parts(run).items()}
            state[name]["curve"] = run.curve
        draft = self.file.with_suffix(".partial")
        with draft.open("wb") as file:
            torch.save(state, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.file)
        self._delete_shards(but=self._shard_folder(step))

    def resume(self) -> int:
        """Load the checkpoint if there is one, and return the number of steps done."""
        if not self.file.exists():
            return 0
        state = torch.load(self.file, map_location="cpu", weights_only=True)
        self._check_settings(state["config"])
        if self.is_sharded:
            shards = self._shards()
            dcp.load(shards, checkpoint_id=self._shard_folder(state["step"]))
            for name, run in self.runs.items():
                set_state_dict(
                    run.model,
                    run.optimizer,
                    model_state_dict=shards[name]["model"],
                    optim_state_dict=shards[name]["optimizer"],
                )
        for name, run in self.runs.items():
            for key, part in self._whole_parts(run).items():
                part.load_state_dict(state[name][key])
            run.curve = state[name]["curve"]
        return state["step"]

    def delete(self) -> None:
        if self.is_first_rank:
            self.file.unlink(missing_ok=True)
            self._delete_shards()

    def _check_settings(self, saved: dict[str, Any]) -> None:
        fixed = (key for key in self.settings if key not in _MAY_CHANGE)
        if changed := [key for key in fixed if self.settings[key] != saved.get(key)]:
            raise ValueError(
                f"{self.file} is from an unfinished run with another {' and '.join(changed)}. "
                "Delete it, or set output to another folder."
            )

    def _whole_parts(self, run: Run) -> dict[str, Any]:
        """The objects whose whole state rank 0 has."""
        keys = ("scheduler",) if self.is_sharded else ("model", "optimizer", "scheduler")
        return {key: getattr(run, key) for key in keys}

    def _shards(self) -> dict[str, Any]:
        shards = {}
        for name, run in self.runs.items():
            model, optimizer = get_state_dict(run.model, run.optimizer)
            shards[name] = {"model": model, "optimizer": optimizer}
        return shards

    def _shard_folder(self, step: int) -> Path:
        return self.file.with_name(f"checkpoint-{step}.shards")

    def _delete_shards(self, but: Path | None = None) -> None:
        for folder in set(self.file.parent.glob("checkpoint-*.shards")) - {but}:
            shutil.rmtree(folder)
