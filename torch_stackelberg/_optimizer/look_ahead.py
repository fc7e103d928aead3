"""Carries a costate back through the next steps of the flow, by the training loss's curvature."""

import functools
import math

import torch
from torch import Tensor

from .._objective.loan import Mode
from .._objective.stake import Stake
from .._warnings import warn
from .agent import Run
from .base import preconditioned
from .progress import Progress

_MOST_GROWTH = 1.25  # A stable flow shrinks a costate; more growth than this means too long a step.
_DIFFERENCE_STEP = 1 / 3  # The power of the rounding error that suits a central difference


def look_ahead(run: Run, progress: Progress, stake: Stake, end: list[Tensor]) -> list[Tensor]:
    """Turn controls for a flat loss into those for the true one. Returns nothing if that fails.

    `end` is the control at the window's end, and the result has a row per slice for each tensor.
    A control is a multiple of its costate, so u[j] = (I − h H[j] M) u[j+1], where M is the base's
    preconditioner and each H[j] is taken at the present weights on a batch of its own.

    Algorithm 2 gives every slice the same end value, so that each rank can take its own slices.
    Their changes add up, so each gets a share of h.
    """
    ranks, slices = run.problem.ranks, run.settings.slices
    first, progress.train_draws = progress.train_draws, progress.train_draws + slices
    before = ranks.mean(stake.length(end))
    end = [u.to(torch.promote_types(u.dtype, torch.float32)) for u in end]
    rows = [u.new_zeros(slices, *u.shape) for u in end]
    with stake.excursion() as weights:
        bend = functools.partial(_add_bend, run, stake, weights)
        if run.settings.algorithm == "intermediate":
            for j in range(ranks.rank, slices, ranks.size):
                bend(end, [u[j] for u in rows], progress.pace / slices, first + j)
            ranks.sum_each(rows)
            for j in reversed(range(slices)):
                torch._foreach_add_([u[j] for u in rows], end)
                end = [u[j] for u in rows]
        else:
            for j in reversed(range(slices)):
                row = [u[j] for u in rows]
                bend(end, row, progress.pace / ranks.size, first + j)
                ranks.sum_each(row)
                torch._foreach_add_(row, end)
                end = row
    stake.confine(rows)
    after = ranks.mean(stake.length(rows)) / math.sqrt(slices)
    if after <= _MOST_GROWTH * before:
        progress.pace = min(_MOST_GROWTH * progress.pace, 1.0)
        return rows
    if not math.isfinite(after):
        warn_of_drop(progress, "a loss or its curvature on the way ahead")
    progress.pace = max(progress.pace / 4, 1e-6)
    return []


def _add_bend(
    run: Run,
    stake: Stake,
    weights: list[Tensor],
    u: list[Tensor],
    sums: list[Tensor],
    pace: float,
    seed: int,
) -> None:
    """sums ← sums − pace · h H M u, by a central difference of two gradients on this rank."""
    passes, base = run.problem.passes, run.base
    groups = {p: group for group in base.param_groups for p in group["params"]}

    def direction(k: int) -> Tensor:
        return preconditioned(base, stake.parameters[k], groups[stake.parameters[k]], u[k])

    size = math.hypot(*torch.stack([direction(k).norm() for k in range(len(u))]).tolist())
    if not 0 < size < math.inf:
        return
    dtypes = {passes.habits.autocast or weight.dtype for weight in weights}
    is_tf32 = passes.loan.device.type == "cuda" and torch.backends.cudnn.allow_tf32
    rounding = max(2**-10 * is_tf32, *(torch.finfo(dtype).eps for dtype in dtypes))
    step = rounding**_DIFFERENCE_STEP * (stake.length(weights) or 1.0) / size
    batches, loss_of = run.train.draw(seed), functools.partial(passes.loss, mode=Mode.TRAIN)
    for sign in (1, -1):
        for k, weight in enumerate(stake.weights):
            weight.copy_(direction(k).mul_(sign * step).add_(weights[k]))
        run.train.set.accumulate(batches, loss_of, stake, sums, -sign * pace / (2 * step))
    stake.put(weights)


def warn_of_drop(progress: Progress, cause: str) -> None:
    warn(
        f"The plan at step {progress.step} was dropped, because {cause} was not finite. Training "
        "goes on. If this repeats, look for NaN or infinity in the data.",
        RuntimeWarning,
    )
