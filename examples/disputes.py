"""The training rows that a classifier would label otherwise."""

import math
from typing import NamedTuple

import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Subset
from training import evaluate

from torch_stackelberg import rank_examples


class Dispute(NamedTuple):
    row: int  # In the data set
    loss: float
    label: str
    suggested: str


def find_disputes(model: nn.Module, data: DataLoader, classes: list[str]) -> list[Dispute]:
    """The highest loss comes first. With a sharded model, all ranks have to call this."""
    ranking = rank_examples(model, data, loss_fn=F.cross_entropy)
    # A label with a probability above one half is the model's own choice.
    if not (rows := ranking.rows[ranking.losses >= math.log(2)].tolist()):
        return []
    doubtful = DataLoader(Subset(data.dataset, rows), data.batch_size, collate_fn=data.collate_fn)
    scores = evaluate(model, doubtful)
    columns = rows, ranking.losses.tolist(), scores.labels.tolist(), scores.predictions.tolist()
    return [
        Dispute(row, round(loss, 3), classes[label], classes[suggested])
        for row, loss, label, suggested in zip(*columns, strict=False)
        if label != suggested
    ]
