"""Changes to the user's weights that take effect either whole or not at all."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from .._ranks.shards import joined_like
from .isolated import IsolatedModel
from .parameters import Parameters


@contextmanager
def changing_weights(
    model: IsolatedModel, parameters: Parameters, *, keep: bool = True
) -> Iterator[list[Tensor]]:
    """Isolate the model, and yield a copy of `parameters`, which the block may then change.

    If the block raises on any rank, or without `keep`, the parameters are put back. Otherwise they
    stay changed, and the model adopts the running statistics that go with them. Within the block,
    `state_dict()` gives the model as it was, so that a signal handler may save a checkpoint.
    """
    with model.ranks.together():
        model.reshard()
        start = parameters.clone()
    is_kept = False
    try:
        with (
            _saving(model.module, dict(zip(parameters.parameters, start, strict=True))),
            model.isolated(),
        ):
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


@contextmanager
def _saving(model: nn.Module, weights: dict[Tensor, Tensor]) -> Iterator[None]:
    """Have `state_dict()` give these weights, and the buffers that the model has now."""
    with ExitStack() as hooks:
        for module in model.modules():
            own = module.named_parameters(recurse=False, remove_duplicate=False)
            tensors = {name: joined_like(weights[p], p) for name, p in own if p in weights}
            tensors |= module.named_buffers(recurse=False, remove_duplicate=False)
            with suppress(RuntimeError):  # A scripted module takes no hooks.
                hooks.enter_context(module.register_state_dict_post_hook(_Substitute(tensors)))
        yield


class _Substitute:
    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self._tensors = tensors

    def __call__(self, module: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
        state.update({prefix + k: x for k, x in self._tensors.items() if prefix + k in state})

    def __reduce__(self) -> tuple[Any, ...]:
        return _Substitute, ({},)  # In a copy of the model, the hook would never be removed.
