"""Changes to the user's weights that take effect either whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .isolated import IsolatedModel
from .parameters import Parameters


@contextmanager
def changing_weights(
    model: IsolatedModel, parameters: Parameters, *, keep: bool = True
) -> Iterator[list[Tensor]]:
    """Isolate the model, and yield a copy of `parameters`, which the block may then change.

    If the block raises on any rank, or without `keep`, the parameters are put back. Otherwise they
    stay changed, and the model adopts the running statistics that go with them.
    """
    with model.ranks.together():
        model.reshard()
        start = parameters.clone()
    is_kept = False
    try:
        with model.isolated():
            yield start
            statistics = model.state.statistics() if keep else []
            if statistics and model.ranks.all(all(map(torch.equal, parameters.tensors, start))):
                statistics = []
        is_kept = keep
        for own, changed in statistics:
            own.copy_(changed)
    finally:
        if not is_kept:
            parameters.assign(start)
