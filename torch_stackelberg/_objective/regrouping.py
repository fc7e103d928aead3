"""Finds out by trial how far a set may be regrouped without changing what its loss means."""

import itertools
import math
import random

import torch

from .._data.batches import Batch, rows_of
from .._data.datasets import Batches, Data, Examples
from .._memory import is_out_of_memory
from .._model.evaluator import Evaluator

_ENOUGH_BATCHES = 8  # Two for each fold: the user's own batches then serve as well as examples.
# What padding to another length, or a device's choice of kernel, may change in a loss
_SLACK = 1e-3

Trials = dict[str, list[Batch]]


def smallest_safe_units(source: Data, evaluator: Evaluator, size: int) -> tuple[Data, bool]:
    """The set in the smallest units that are safe, and whether its loss is a mean over them."""
    model = evaluator.model
    trials = _trials(source, size) if source.units else {}
    if model.sharded:  # Every rank must make the same passes.
        trials = model.ranks.gather(trials)[0]
    losses = {name: _loss(evaluator, batches) for name, batches in trials.items()}
    is_examples = isinstance(source, Examples)
    if not losses or math.isnan(losses["own"]):  # The trial has nothing to go by.
        return source, is_examples

    dtypes = {p.dtype for p in model.module.parameters() if p.is_floating_point()}
    eps = max(torch.finfo(dtype).eps for dtype in dtypes)
    is_collated = isinstance(source, Examples) and not source.is_tensors
    tolerance = max(min(100 * eps, 1e-4), 4 * eps)
    if is_collated or any(device.type != "cpu" for device in model.devices):
        tolerance = max(tolerance, _SLACK)
    agrees = {k: math.isclose(x, losses["own"], rel_tol=tolerance) for k, x in losses.items()}
    # A random loss cannot be compared. Its examples are independent unless they came in a batch.
    is_random = is_examples and not agrees["again"]
    can_be_cut = losses["own"] + losses["halves"] < math.inf and (agrees["shuffled"] or is_random)
    is_additive = can_be_cut and (agrees["pieces"] or (is_random and losses["pieces"] < math.inf))

    has_groups = source.groups is not None  # Whole batches would tie many groups together.
    if isinstance(source, Examples):
        has_enough = source.has_batch_size and source.units >= _ENOUGH_BATCHES * source.per_batch
        if is_additive or (can_be_cut and (has_groups or not has_enough)):
            return source, is_additive
        return source.as_batches(), False
    needs_rows = has_groups or source.units < _ENOUGH_BATCHES
    if isinstance(source, Batches) and (is_additive or (can_be_cut and needs_rows)):
        rows = source.as_rows()
        if rows is not None and (needs_rows or len(set(rows.layouts)) == 1):
            return rows, is_additive
    return source, False


def _trials(source: Data, size: int) -> Trials:
    """One batch of the user's: as it is, in another order, and in pieces of odd sizes."""
    if isinstance(source, Examples):
        count = min(source.per_batch, max(size, 8), source.units)
        count = max(count, min(2, source.units))
    else:
        (own,) = source.read([0], 0)
        count = own.size if own.has_rows else 0
    if count < 2:
        return {}

    def read(rows: list[int]) -> list[Batch]:
        if not isinstance(source, Examples):
            return [Batch(rows_of(own.content, rows), len(rows), 0)]
        try:
            return source.read(rows, 0)
        except Exception:  # The user's collate function may accept only the user's batches.
            return []

    def cut(*edges: int) -> list[Batch]:
        bounds = sorted({0, *edges, count})
        pieces = [read(rows[a:b]) for a, b in itertools.pairwise(bounds)]
        return [batch for piece in pieces for batch in piece] if all(pieces) else []

    rows, odd = list(range(count)), count // 3 | 1
    order = random.Random(0).sample(rows, count)
    whole = read(rows)
    return {
        "own": whole,
        "again": source.read(rows, 1) if whole and isinstance(source, Examples) else whole,
        "shuffled": read(rows[::-1] if order == rows else order),
        "halves": cut(max(odd, min(3, count - 1))),
        "pieces": cut(1, odd + 1),
    }


def _loss(evaluator: Evaluator, batches: list[Batch]) -> float:
    """The mean loss, or infinity if the model or the loss refuses these batches."""
    try:
        rows = torch.stack([evaluator.measure(batch, exact=True) for batch in batches]).tolist()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return math.inf
    total = sum(weight for weight, _ in rows)
    return sum(weight * loss for weight, loss in rows) / total if total else math.nan
