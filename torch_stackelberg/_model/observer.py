"""Watches the user's own forward passes, so that ours use the same batch size and autocast."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle


class Observer:
    """Its hooks stay on the model until the first step. They are simple enough to compile."""

    def __init__(self) -> None:
        self.autocast: torch.dtype | None = None
        self.batch_size = 0  # 0 until one has been seen
        self.has_seen_a_pass = False
        self._is_paused = self._is_copy = False
        self._handles: list[RemovableHandle] = []

    def watch(self, model: nn.Module) -> None:
        # A trainer may switch autocast on inside the model's forward, so a layer is watched too.
        layer = next(m for m in model.modules() if list(m.parameters(recurse=False)))
        # One hook for each module: a copy's first hook removes the others in mid-pass.
        for module, hook in {layer: self._see_autocast, model: self._see_batch}.items():
            with contextlib.suppress(RuntimeError):  # A scripted module takes no hooks.
                self._handles.append(module.register_forward_pre_hook(hook, with_kwargs=True))

    def stop(self) -> None:
        while self._handles:
            self._handles.pop().remove()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_is_copy": True}

    def _see_batch(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        if self._is_copy:  # The model was copied with our hooks, as for an average of weights.
            if not torch.compiler.is_compiling():
                self.stop()
            return
        self._see_autocast(module, args, kwargs)
        for x in self._inputs(args, kwargs)[:1]:
            self.batch_size = x.size(0)

    def _see_autocast(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        for x in self._inputs(args, kwargs)[:1]:
            self.has_seen_a_pass = True
            if torch.is_autocast_enabled(x.device.type):
                self.autocast = torch.get_autocast_dtype(x.device.type)

    def _inputs(self, args: Any, kwargs: Any) -> list[Tensor]:
        if self._is_paused or not torch.is_grad_enabled():
            return []
        return [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor) and x.ndim]
