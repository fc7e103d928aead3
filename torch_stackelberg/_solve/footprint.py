"""Refuses a problem that cannot fit, before anything large is allocated."""

import torch

from .._algorithms import anderson, descent
from .._memory import free_bytes
from .._model.parameters import Parameters
from .grid import Grid

# Arrays of one row per stage: both agents' acceleration history, and about 20 working ones.
_ARRAYS = 4 * max(anderson.MEMORY, descent.MEMORY + 4) + 20
_RESULT_ARRAYS = 3  # Every rank ends with the whole trajectory and both controls.
_MATRICES = 80  # Of weights × weights per step, in Newton's linear system and its sweep


def check_fit(grid: Grid, weights: Parameters, ranks: int) -> None:
    row = len(weights) * weights.dtype.itemsize
    per_stage = row * (_ARRAYS / ranks + _RESULT_ARRAYS)
    needed = per_stage * grid.stages + row * grid.steps / grid.stages
    free = free_bytes(weights.device)
    if needed <= free:
        return
    fitting = int(0.8 * free / per_stage)
    coarser = f"control_steps={fitting} or fewer, " if fitting else ""
    raise MemoryError(
        f"solve needs about {needed / 2**30:,.1f} GiB for {len(weights):,} parameters over "
        f"{grid.stages:,} control steps, but {free / 2**30:,.1f} GiB of memory is free. Use "
        f"{coarser}fewer steps or fewer trainable parameters, or train with StackelbergOptimizer."
    )


def has_room_for_hessians(grid: Grid, weights: int) -> bool:
    needed = _MATRICES * grid.steps * weights**2 * torch.float64.itemsize
    return needed <= free_bytes(torch.device("cpu")) / 2
