"""The format of `state_dict()`, and the checks that come before anything is loaded.

All that is ours lies inside "state" and "param_groups", the only keys that
`torch.distributed.checkpoint` keeps:

    state[i]                        leader_control, follower_control, and "base": the base's state;
                                    with max_rise also "origin", the starting weights
    param_groups[0]["stackelberg"]  format_version, progress, and what the state has to contain;
                                    with max_rise also "origin_buffers"

That loader demands every key that the new optimizer has, so a new key would lock out older
checkpoints. `saved_progress` therefore puts most of the progress into one more line of "contents".

From format 3 on a control may be an expanded view, and that of a follower that only decays is zero.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._game.agent import FOLLOWER
from .._limits.starting_model import StartingModel
from .._ranks.shards import is_shard, joined_like, local, shard_like, whole
from .._report.limit import VAL_DATA
from .._warnings import warn
from . import saved_progress
from .base import trainable
from .compact import may_be_broadcast
from .controls import KEYS, Plans
from .planner import Planner
from .progress import Progress, Stage

FORMAT_VERSION = 4
_RUN = "stackelberg"


def pack(planner: Planner) -> dict[str, Any]:
    base, controls, origin = planner.base, planner.controls, planner.limit_leader.start
    saved, live = base.state_dict(), set(trainable(base))
    state, contents, is_dense = {}, [], may_be_broadcast()
    for key, p in _parameters(saved, base):
        entry: dict[str, Any] = (
            controls.entry(p, to_save=True) if p in live or p in controls else {}
        )
        if is_dense and not is_shard(p):  # Shards become dense when they are gathered.
            entry = {name: rows.detach().contiguous() for name, rows in entry.items()}
        if origin and (p in live or p in origin.weights):
            entry["origin"] = joined_like(origin.weights.get(p, local(p)), p)
        if saved["state"].get(key):
            entry["base"] = saved["state"][key]
        if entry:
            state[key] = entry
        contents.append(_contents(entry))
    numbers, rest = saved_progress.pack(planner.progress, is_dense)
    groups = [dict(group) for group in saved["param_groups"]]
    groups[0][_RUN] = {
        "format_version": FORMAT_VERSION,
        "base": type(base).__name__,
        "base_extras": {k: v for k, v in saved.items() if k not in ("state", "param_groups")},
        "contents": [*contents, *rest],
        "progress": numbers,
        **({"origin_buffers": list(origin.statistics)} if origin else {}),
    }
    return {"format_version": FORMAT_VERSION, "state": state, "param_groups": groups}


def load(saved: Any, planner: Planner) -> None:
    """Load our own state or a plain base's. If it is refused, nothing has changed."""
    if not isinstance(saved, Mapping):
        raise _refusal(f"it is a {type(saved).__name__}, not the dict that state_dict() returns")
    _check_version(saved.get("format_version", FORMAT_VERSION))
    _require(saved, ("state", "param_groups"), "it")
    base, present, origin = planner.base, planner.progress, planner.limit_leader.start
    parameters, entries = _parameters(saved, base), saved["state"]
    groups = [dict(group) for group in saved["param_groups"]]
    run = groups[0].pop(_RUN, None)

    plans: Plans = {role: {} for role in KEYS}
    start = None
    if run is None:
        if "format_version" in saved or any(
            set(e) & {*KEYS.values(), "base"} for e in entries.values()
        ):
            raise _refusal(f"it is incomplete: param_groups[0] lacks {_RUN!r}")
        for_base = {**saved, "param_groups": groups}
    else:
        own = {p: entries.get(key, {}) for key, p in parameters}
        progress = _checked_progress(run, base, list(own.values()))
        if run["format_version"] < 4:
            planner.fade.take_over(progress)
            if progress.ending.finished_at < progress.step == planner.settings.total_steps:
                progress.ending.stage, progress.ending.norms = Stage.MOVING, []
        plans = _plans(own, planner.settings.slices, progress)
        start = origin and _start(own, run, origin)
        inner = {key: entry["base"] for key, entry in entries.items() if "base" in entry}
        for_base = {**run.get("base_extras", {}), "state": inner, "param_groups": groups}
    _check_shapes(for_base["state"], parameters, base)
    if run is None:
        done = _steps_done(entries, planner.settings.total_steps)
        progress = Progress(done, val_loss=present.val_loss)
    _fit_limits(progress, present)
    _load_base(base, copy.deepcopy(for_base))
    planner.controls.stored = plans
    planner.commit(progress, {})
    planner.ending.shard_norms = []
    if entries:
        planner.controls.list_all()
    if origin and start:
        origin.replace(*start)
    if planner.ending.is_last_step_open(progress):
        warn(
            "This state was saved before the leader's last move was complete. Repeat the last "
            "step, which then only makes the move, or call optimizer.finish()."
        )


def _fit_limits(progress: Progress, present: Progress) -> None:
    """Give each of this run's limits its saved state. One that is new starts as it is now."""
    saved = progress.limits
    if dropped := sorted(saved.keys() - present.limits.keys() - {VAL_DATA}):
        raise _refusal(f"it has the limits {dropped}, which this optimizer lacks")
    progress.limits = {name: saved.get(name, state) for name, state in present.limits.items()}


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
    _require(run, ("format_version", "base", "contents", "progress"), f"param_groups[0][{_RUN!r}]")
    if run["base"] != type(base).__name__:
        raise _refusal(f"its base is {run['base']}, but this optimizer's is {type(base).__name__}")
    contents, rest = run["contents"][: len(entries)], run["contents"][len(entries) :]
    if len(contents) != len(entries):
        raise _refusal(f"it lists {len(contents)} parameters, but has {len(entries)}")
    for place, (entry, listed) in enumerate(zip(entries, contents, strict=True)):
        _require(dict.fromkeys(_contents(entry).split()), listed.split(), f"parameter {place}")
    _require(run["progress"], saved_progress.NUMBERS, "its progress")
    try:
        progress = saved_progress.restore(run["progress"], rest, run["format_version"])
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise _refusal("its progress is damaged") from error
    if not all(0 <= place < len(entries) for place in progress.leader.steered):
        raise _refusal("its progress is damaged")
    return progress


def _plans(entries: Mapping[Tensor, Any], slices: int, progress: Progress) -> Plans:
    """The controls that have to be stored, with one row where all slices are alike."""
    plans: Plans = {role: {} for role in KEYS}
    for p, entry in entries.items():
        for role, key in KEYS.items():
            if key not in entry:
                continue
            rows = _own_part(entry[key], p, key, leading=1)
            if len(rows) != slices:
                raise _refusal(f"it was saved with slices={len(rows)}, not slices={slices}")
            is_derived = role == FOLLOWER and not progress.follower.is_open_loop
            if rows.any() and not is_derived:
                rows = rows[:1] if (rows == rows[:1]).all() else rows
                plans[role][p] = rows.to(p.device, p.dtype, copy=True)
    return plans


def _start(
    entries: Mapping[Tensor, Any], run: Mapping[str, Any], origin: StartingModel
) -> tuple[dict[Tensor, Tensor], list[Tensor]] | None:
    """The starting model. A run that had no max_rise keeps the one that it was built with."""
    if "origin_buffers" not in run:
        return None
    buffers = run["origin_buffers"]
    if [buffer.shape for buffer in buffers] != [buffer.shape for buffer in origin.statistics]:
        raise _refusal("its running statistics do not fit this model's")
    weights = {
        p: _own_part(entry["origin"], p, "origin").to(p.device, p.dtype, copy=True)
        for p, entry in entries.items()
        if "origin" in entry
    }
    return weights, [a.to(b, copy=True) for a, b in zip(buffers, origin.statistics, strict=True)]


def _own_part(tensor: Any, p: Tensor, key: str, leading: int = 0) -> Tensor:
    if not isinstance(tensor, Tensor) or not local(tensor).isfinite().all():
        raise _refusal(f"a {key} is not a tensor of finite numbers")
    if tensor.shape[leading:] != p.shape or tensor.ndim != p.ndim + leading:
        raise _refusal(
            f"a {key} has shape {tuple(tensor.shape)}, which does not fit a parameter of "
            f"shape {tuple(p.shape)}"
        )
    return (
        local(tensor) if is_shard(tensor) and is_shard(p) else shard_like(whole(tensor), p, leading)
    )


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


def _steps_done(entries: Mapping[Any, Any], total_steps: int | None) -> int:
    """The clock of a plain optimizer's state, where it has one that fits `total_steps`."""
    counts = [int(entry["step"]) for entry in entries.values() if "step" in entry]
    if entries and not counts and total_steps:
        warn(
            f"This state holds no step count, so the terminal time is {total_steps} steps from "
            "now. Pass the steps that remain as total_steps, or call finish() at the end.",
        )
    done = max(counts, default=0)
    return done if done < (total_steps or math.inf) else 0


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
