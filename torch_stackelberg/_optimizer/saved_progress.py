"""A `Progress` as a checkpoint holds it, and as the earlier formats held it.

It is saved as the numbers that format 1 had, and one line of JSON with all the rest. Anything of
varying length has to be in that line: torch's loader of full state dicts flattens lists, and then
expects the keys of an optimizer that has not yet stepped.
"""

import dataclasses
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._limits.tracked import LimitState
from .._report.limit import VAL_DATA
from .progress import HISTORY_KEYS, PARTS, Progress, Stage

NUMBERS = (
    *("first_val_loss", "val_loss", "step", "looked_ahead_at", "checked_at", "finished_at"),
    *("train_draws", "val_draws", "pace", "multiplier", "multiplier_unit", "multiplier_level"),
    *("gradient_norm", "trust"),
)
# The names that formats 1 to 3 gave to fields that belong to a part of the progress
_FIELDS = {
    "checked_at": "leader.pushed_at",
    "multiplier": "leader.multiplier",
    "gradient_norm": "leader.gradient_norm",
    "steered": "leader.steered",
    "leader_effort": "leader.effort",
    "looked_ahead_at": "follower.planned_at",
    "peak_rate": "follower.peak_rate",
    "first_norms": "follower.first_norms",
    "decays": "follower.decays",
    "overfit": "follower.overfit",
    "is_open_loop": "follower.is_open_loop",
    "pace": "follower.step_share",
    "follower_effort": "follower.effort",
    "finished_at": "ending.finished_at",
    "final_norms": "ending.norms",
}


def pack(progress: Progress, may_be_broadcast: bool) -> tuple[dict[str, Any], list[Any]]:
    """The numbers, and a list of the line and of the look-ahead's tensors, if it has any."""
    fields = dataclasses.asdict(dataclasses.replace(progress, carried={}))
    fields["carried"], tensors = list(progress.carried), tuple(progress.carried.values())
    for part in PARTS:
        fields |= {f"{part}.{name}": value for name, value in fields.pop(part).items()}
    numbers = {name: fields.pop(_FIELDS.get(name, name), 0.0) for name in NUMBERS}
    # `torch.distributed.checkpoint` reads an older format's lists only if it finds their keys here.
    numbers |= {"steered": [], "history": []}
    if may_be_broadcast:  # Only keys that a new optimizer has too would reach the other ranks.
        torch.save(tensors, file := io.BytesIO())
        return numbers, [json.dumps(fields), file.getvalue()]
    return numbers, [json.dumps(fields), *([tensors] if tensors else [])]


def restore(numbers: Mapping[str, Any], rest: Sequence[Any], version: int) -> Progress:
    """A field that was not saved keeps its default. Raises if what was saved is damaged."""
    # In format 1 the follower's control was always stored.
    saved = {**numbers, **(json.loads(rest[0]) if version > 1 else {"is_open_loop": True})}
    if version < 4:
        saved |= _added_since(saved, version)
    if rest[1:] and isinstance(rest[1], bytes):
        rest = [rest[0], torch.load(io.BytesIO(rest[1]), "cpu", weights_only=True)]
    carried: dict[str, Tensor] = {x: rest[1][k] for k, x in enumerate(saved.pop("carried", ()))}
    progress = Progress(carried={name: tensor.clone() for name, tensor in carried.items()})
    for name, value in saved.items():
        part, _, name = _FIELDS.get(name, name).rpartition(".")
        if not (name in ("move", "stage") or _is_sound(value, may_be_none=name not in NUMBERS)):
            raise ValueError(f"{name} is {value!r}")
        if hasattr(owner := getattr(progress, part) if part else progress, name):
            setattr(owner, name, list(value) if isinstance(value, list) else value)
    if any(len(row) != len(HISTORY_KEYS) for row in progress.history):
        raise ValueError("A record of the history is incomplete.")
    progress.ending.stage = Stage(progress.ending.stage)
    progress.limits = {name: LimitState.restore(x) for name, x in saved.get("limits", {}).items()}
    return progress


def _added_since(saved: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The fields that an older format lacks, as far as its others tell."""
    added: dict[str, Any] = {}
    if saved["finished_at"] == saved["step"]:
        added = {"ending.stage": Stage.FINISHED}
    elif saved["finished_at"] >= 0:
        added = {"ending.stage": Stage.TRAINED_ON, "ending.is_fitted": saved["trust"] > 0}
    if version < 3:  # There was one limit at most. A run that has none drops this one.
        limit = {
            "first_loss": saved["first_val_loss"],
            "val_loss": saved["val_loss"],
            "rise": saved.get("rise") or 0.0,
            "rise_error": saved.get("rise_error") or 0.0,
            "multiplier": saved["multiplier"],
            "level": saved["multiplier_level"],
            "unit": saved["multiplier_unit"],
            "checked_at": max(saved["checked_at"], 0),
        }
        added["limits"] = {VAL_DATA: limit}
    return added


def _is_sound(value: Any, may_be_none: bool = True) -> bool:
    if isinstance(value, (list, dict)):
        return all(map(_is_sound, value.values() if isinstance(value, dict) else value))
    return may_be_none if value is None else math.isfinite(value)
