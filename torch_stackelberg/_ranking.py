"""Lists the examples of a set by their losses, so that doubtful labels can be checked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ._data.batches import Batch, rows_of
from ._data.datasets import Batches, Data, Examples
from ._data.randomness import CPU
from ._data.sources import DATASET_BATCH, open_data
from ._model.evaluator import Evaluator
from ._model.isolated import IsolatedModel
from ._model.user_loss import BatchLoss, LossFn, choose_loss


@dataclass(frozen=True)
class Ranking:
    """Positions in the data set, the most disputed first, and their losses. Both are on the CPU."""

    rows: Tensor
    losses: Tensor


@torch.compiler.disable
def rank_examples(
    model: nn.Module,
    data: Any,
    *,
    loss_fn: LossFn | None = None,
    batch_loss: BatchLoss | None = None,
) -> Ranking:
    """Sort the examples of `data` by the loss that each has on its own, the highest first.

    Under a steered model, the first rows of the training set are those whose labels are most
    likely wrong. A loss of NaN comes before all others. The model runs in evaluation mode and is
    left as it was. A model under DDP needs no other rank. For a sharded one, every rank must call
    this with the same data.
    """
    isolated = IsolatedModel(model, may_be_frozen=True)
    if not isolated.sharded:
        isolated.ranks.join(None)
    evaluator = Evaluator(isolated, choose_loss(loss_fn, batch_loss))
    with isolated.isolated():
        source = open_data(data, "data")
        if not source.is_complete:
            raise ValueError("data seems endless, so it cannot be ranked. Pass a part of it.")
        if len(set(isolated.ranks.gather(source.examples()))) > 1:
            raise ValueError("data differs between the ranks. A sharded model needs it whole.")
        most = None if isinstance(source, Examples) and source.has_batch_size else DATASET_BATCH
        evaluator.find_requirements(first := next(source.whole(most=most)))
        pairs = _losses_by_row(evaluator, source, source.whole(most=most))
        found = dict(iter(tqdm(pairs, "Ranking", source.examples(), False, delay=2, disable=None)))
        losses = torch.tensor([*found.values()], device=CPU)
        if _agree(losses, losses[0]) and not _agree(losses, evaluator.measure(first)[1]):
            raise ValueError(
                "Alone, all examples have the same loss, and in a batch they have another. Pass a "
                "loss that is a mean over the examples, and does not compare them with each other."
            )
    losses, order = losses.sort(descending=True, stable=True)
    return Ranking(order.new_tensor([*found])[order], losses)


def _losses_by_row(
    evaluator: Evaluator, source: Data, batches: Iterator[Batch]
) -> Iterator[tuple[int, float]]:
    """One pass serves a whole batch if its loss can be divided up. Otherwise each row takes one."""
    ranks, places, can_divide = evaluator.model.ranks, range(0), True
    for k, batch in enumerate(batches):
        places = range(places.stop, places.stop + batch.size)
        losses = divided = _divided(evaluator, batch) if can_divide else None
        if ranks.any(divided is None) or losses is None or k == 0:
            alone = _each_alone(source, batch, places)
            losses = torch.stack([evaluator.measure(own)[1] for own in alone]).cpu()
        if k == 0:  # The criterion's terms may not come in the order of the examples.
            can_divide = ranks.all(divided is None or _agree(divided, losses))
        is_in_order = isinstance(source, Batches) and source.known_rows is None
        rows = (
            places if is_in_order else source.rows([k] if isinstance(source, Batches) else places)
        )
        yield from zip(rows, losses.tolist(), strict=True)


def _divided(evaluator: Evaluator, batch: Batch) -> Tensor | None:
    """The examples' losses, if the loss is finite and is nothing but one of torch's criteria."""
    parts, criteria = evaluator.measure_examples(batch)
    weights, totals = parts.cpu().T
    is_split = len(criteria) == 1 and len(parts) == batch.size and totals.isfinite().all()
    if is_split and _agree(totals.sum() / weights.sum(), criteria[0](), 1e-5):
        return (totals / weights).where(weights > 1e-9, 0.0)
    return None


def _each_alone(source: Data, batch: Batch, places: range) -> Iterator[Batch]:
    """Each example twice, since `squeeze()` in a model would drop the axis of a batch of one."""
    for k, place in enumerate(places):
        if batch.size == 1:
            yield batch
        elif isinstance(source, Examples):
            yield from source.read([place, place], 0)
        elif batch.has_rows:
            yield Batch(rows_of(batch.content, [k, k]), 2, 0)
        else:
            raise ValueError("data has batches that cannot be cut into rows. Pass a DataLoader.")


def _agree(first: Tensor, second: Tensor, tolerance: float = 1e-2) -> bool:
    return torch.allclose(first, second.to(first), rtol=tolerance, atol=tolerance / 10)
