"""The format of `state_dict()`, and the checks that come before anything is loaded.

All that is ours lies inside "state" and "param_groups", the only keys that
`torch.distributed.checkpoint` keeps:

    state[i]                        leader_control, follower_control, and "base": the base's state
    param_groups[0]["stackelberg"]  format_version, progress, and what the state has to contain
"""

import copy
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .base import trainable
from .controls import KEYS, ControlState
from .progress import HISTORY_KEYS, Progress

FORMAT_VERSION = 1
_RUN = "stackelberg"
_RUN_KEYS = ("format_version", "base", "base_extras", "contents", "progress")


def pack(base: Optimizer, controls: ControlState, progress: Progress) -> dict[str, Any]:
    saved, live = base.state_dict(), set(trainable(base))
    state, contents = {}, []
    for key, p in _parameters(saved, base):
        entry = dict(controls[p]) if p in live or p in controls else {}
        if saved["state"].get(key):
            entry["base"] = saved["state"][key]
        if entry:
            state[key] = entry
        contents.append(_contents(entry))
    groups = [dict(group) for group in saved["param_groups"]]
    groups[0][_RUN] = {
        "format_version": FORMAT_VERSION,
        "base": type(base).__name__,
        "base_extras": {k: v for k, v in saved.items() if k not in ("state", "param_groups")},
        "contents": contents,
        "progress": dataclasses.asdict(progress),
    }
    return {"format_version": FORMAT_VERSION, "state": state, "param_groups": groups}


def load(
    saved: Any, base: Optimizer, controls: ControlState, present: Progress, total_steps: int
) -> Progress:
    """Load our own state or a plain base's. If it is refused, nothing has changed."""
    if not isinstance(saved, Mapping):
        raise _refusal(f"it is a {type(saved).__name__}, not the dict that state_dict() returns")
    _check_version(saved.get("format_version", FORMAT_VERSION))
    _require(saved, ("state", "param_groups"), "it")
    parameters, entries = _parameters(saved, base), saved["state"]
    groups = [dict(group) for group in saved["param_groups"]]
    run = groups[0].pop(_RUN, None)

    buffers = {}
    if run is None:
        if "format_version" in saved or any(
            set(e) & {*KEYS.values(), "base"} for e in entries.values()
        ):
            raise _refusal(f"it is incomplete: param_groups[0] lacks {_RUN!r}")
        for_base = {**saved, "param_groups": groups}
    else:
        progress = _checked_progress(run, base, [entries.get(key, {}) for key, _ in parameters])
        buffers = {
            p: _buffers(entries[k], p, controls.slices) for k, p in parameters if k in entries
        }
        inner = {key: entry["base"] for key, entry in entries.items() if "base" in entry}
        for_base = {**run["base_extras"], "state": inner, "param_groups": groups}
    _check_shapes(for_base["state"], parameters, base)
    if run is None:
        progress = Progress(
            present.first_val_loss, present.val_loss, _steps_done(entries, total_steps)
        )
    _load_base(base, copy.deepcopy(for_base))
    controls.clear()
    controls.update({p: entry for p, entry in buffers.items() if entry})
    return progress


def _parameters(saved: Mapping[str, Any], base: Optimizer) -> list[tuple[Any, Tensor]]:
    """Each parameter with its key in `saved`."""
    theirs = [group.get("params", ()) for group in saved["param_groups"]]
    ours = [group["params"] for group in base.param_groups]
    if (found := list(map(len, theirs))) != (wanted := list(map(len, ours))):
        raise _refusal(
            f"its parameter groups have sizes {found}, but this optimizer's have {wanted}"
        )
    return [pair for a, b in zip(theirs, ours, strict=True) for pair in zip(a, b, strict=True)]


def _contents(entry: Mapping[str, Any]) -> str:
    return " ".join(sorted([*entry, *(f"base.{key}" for key in entry.get("base", ()))]))


def _checked_progress(run: Mapping[str, Any], base: Optimizer, entries: list[Any]) -> Progress:
    _check_version(run.get("format_version", FORMAT_VERSION))
    _require(run, _RUN_KEYS, f"param_groups[0][{_RUN!r}]")
    if run["base"] != type(base).__name__:
        raise _refusal(f"its base is {run['base']}, but this optimizer's is {type(base).__name__}")
    if len(run["contents"]) != len(entries):
        raise _refusal(f"it lists {len(run['contents'])} parameters, but has {len(entries)}")
    for place, (entry, listed) in enumerate(zip(entries, run["contents"], strict=True)):
        _require(dict.fromkeys(_contents(entry).split()), listed.split(), f"parameter {place}")
    names = [field.name for field in dataclasses.fields(Progress)]
    _require(run["progress"], names, "its progress")
    progress = Progress(**{name: copy.deepcopy(run["progress"][name]) for name in names})
    numbers = [x for x in vars(progress).values() if not isinstance(x, list)]
    if not (
        all(isinstance(x, (int, float)) and abs(x) < torch.inf for x in numbers)
        and all(len(row) == len(HISTORY_KEYS) for row in progress.history)
    ):
        raise _refusal("its progress is damaged")
    return progress


def _buffers(entry: Mapping[str, Any], p: Tensor, slices: int) -> dict[str, Tensor]:
    buffers = {key: entry[key] for key in KEYS.values() if key in entry}
    for key, buffer in buffers.items():
        if not isinstance(buffer, Tensor) or not buffer.isfinite().all():
            raise _refusal(f"a {key} is not a tensor of finite numbers")
        if buffer.shape[1:] != p.shape:
            raise _refusal(
                f"a {key} has shape {tuple(buffer.shape)}, which does not fit a parameter of "
                f"shape {tuple(p.shape)}"
            )
        if buffer.shape[:1] != (slices,):
            raise _refusal(f"it was saved with slices={len(buffer)}, not slices={slices}")
    return {key: buffer.detach().to(p, copy=True) for key, buffer in buffers.items()}


def _check_shapes(state: Mapping[Any, Any], parameters: list[Any], base: Optimizer) -> None:
    """Torch's loader accepts any shape. A factored moment may have axes of length 1."""
    if not type(base).__module__.startswith("torch.") or isinstance(base, torch.optim.LBFGS):
        return
    for key, p in parameters:
        for name, value in state.get(key, {}).items():
            if not isinstance(value, Tensor) or value.ndim == 0 or value.shape == p.shape:
                continue
            fits = value.ndim == p.ndim and all(
                a in (1, b) for a, b in zip(value.shape, p.shape, strict=True)
            )
            if not (fits and name in ("row_var", "col_var")):
                raise _refusal(
                    f"the base's {name} has shape {tuple(value.shape)}, which does not fit a "
                    f"parameter of shape {tuple(p.shape)}"
                )


def _load_base(base: Optimizer, saved: dict[str, Any]) -> None:
    kept = base.state, base.param_groups
    try:
        base.load_state_dict(saved)
        # Loading fills in the options that older versions of torch did not save.
        missing = {key for group in base.param_groups for key in base.defaults if key not in group}
        if missing - {"differentiable"}:
            raise KeyError(*sorted(missing))
    except BaseException as error:
        base.state, base.param_groups = kept
        if isinstance(error, KeyError):
            raise _refusal(
                f"it lacks {error}, so it is not a state of {type(base).__name__}"
            ) from error
        raise


def _steps_done(entries: Mapping[Any, Any], total_steps: int) -> int:
    """The clock of a plain optimizer's state, where it has one that fits `total_steps`."""
    counts = [int(entry["step"]) for entry in entries.values() if "step" in entry]
    if entries and not counts:
        warnings.warn(
            f"This state holds no step count, so the terminal time is {total_steps} steps from "
            "now. Pass the steps that remain as total_steps, or call finish() at the end.",
            stacklevel=4,
        )
    done = max(counts, default=0)
    return done if done < total_steps else 0


def _check_version(version: Any) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"The state has format version {version!r}, but this release reads up to "
            f"{FORMAT_VERSION}. If a newer release saved it, upgrade torch-stackelberg."
        )


def _require(found: Mapping[str, Any], keys: Any, where: str) -> None:
    if missing := [key for key in keys if key not in found]:
        raise _refusal(f"it is incomplete: {where} lacks {', '.join(missing)}")


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"The state cannot be loaded, because {reason}. The optimizer is unchanged. Load a whole "
        "state_dict() into an optimizer that is built like the one that saved it."
    )
