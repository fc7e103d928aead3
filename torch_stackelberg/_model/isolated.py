"""The user's model, set up so that our own passes do not disturb the training run."""

import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from .._data.randomness import preserved_generators
from .._data.sources import DATASET_BATCH
from .._ranks.group import Ranks
from .._ranks.shards import sharded_modules
from .module_state import ModuleState
from .observer import Observer
from .wrappers import group_of_hidden_wrapper, unwrap


class IsolatedModel:
    """A model with the ranks that train it. Every pass of ours belongs inside `isolated()`.

    Attributes:
        module: The model without its DDP and `torch.compile` wrappers.
        batch_size: The examples in one of the user's passes, which ours never exceed.
        largest_pass: A tighter bound than `batch_size`, once memory has run out.
    """

    def __init__(
        self,
        model: nn.Module,
        group: Any = None,
        *,
        may_be_sharded: bool = True,
        may_be_frozen: bool = False,
    ) -> None:
        self.module, own_group = unwrap(
            model, may_be_sharded=may_be_sharded, may_be_frozen=may_be_frozen
        )
        self.ranks = Ranks(own_group if group is None else group)
        self.sharded = sharded_modules(self.module)
        self.observer = Observer()
        self.batch_size, self.largest_pass = DATASET_BATCH, math.inf
        self.devices = self._find_devices()
        self.ranks.model_device = self.devices[0]
        self._state: ModuleState | None = None
        is_evaluating = not any(module.training for module in self.module.modules())
        self._training_modes = dict.fromkeys(self.module.modules(), True) if is_evaluating else {}
        self._written: set[tuple[nn.Module, str]] | None = None

    @property
    def state(self) -> ModuleState:
        """The copies of the buffers and attributes that our passes use."""
        assert self._state is not None, "The model is used outside isolated()."
        return self._state

    def find_ranks(self) -> None:
        """Join the group of a DDP wrapper that a trainer has put around the model."""
        if self.ranks.group is None:
            self.ranks.join(group_of_hidden_wrapper(self.module))

    def remember_training_modes(self) -> None:
        """Call this in a step, when each module is in the mode in which the user trains it."""
        if self.observer.has_seen_a_pass or any(m.training for m in self.module.modules()):
            self._training_modes = {module: module.training for module in self.module.modules()}

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """Restore buffers, attributes, modes and random generators, however the block ends.

        Only the parameters can stay changed. If the block raises on one rank, it raises on all.
        """
        self.devices = self._find_devices()
        self.ranks.model_device = self.devices[0]
        accelerators = [device for device in self.devices if device.type != "cpu"]
        with ExitStack() as stack:
            stack.callback(self.reshard)
            stack.enter_context(self.observer.paused())
            stack.enter_context(self.ranks.together())
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            for kind in {device.type for device in self.devices}:
                stack.enter_context(torch.autocast(kind, enabled=False))
            stack.enter_context(preserved_generators(accelerators))
            if "torch._dynamo" in sys.modules:  # Our modes and sizes would cause recompilation.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            # The attention fast path would give other values without gradients than with them.
            attention, cudnn = torch.backends.mha, torch.backends.cudnn
            stack.callback(attention.set_fastpath_enabled, attention.get_fastpath_enabled())
            attention.set_fastpath_enabled(False)
            modes = self._training_modes
            self._state = ModuleState(self.module, accelerators, modes, self._written)
            stack.callback(setattr, self, "_state", None)
            stack.callback(self.state.restore)
            if any(isinstance(module, nn.RNNBase) for module in self.state.modules):
                # cuDNN's recurrent layers have no backward pass in evaluation mode.
                stack.callback(setattr, cudnn, "enabled", cudnn.enabled)
                cudnn.enabled = False
            self.reshard()
            self.state.adopt_statistics(self.ranks)
            yield
            if self._written is None:
                self._written = self.state.written()

    def reshard(self) -> None:
        """Drop the weights that FSDP has gathered, which it would otherwise go on using."""
        for module in self.sharded:
            module.reshard()

    def _find_devices(self) -> list[torch.device]:
        """The devices that compute, in the order of the parameters."""
        devices = list(dict.fromkeys(p.device for p in self.module.parameters()))
        meshes = (getattr(p, "device_mesh", None) for p in self.module.parameters())
        mesh = next(filter(None, meshes), None) if self.sharded else None
        if mesh is not None and mesh.device_type != devices[0].type:  # FSDP offloads the shards.
            index = torch.get_device_module(mesh.device_type).current_device()
            devices.insert(0, torch.device(mesh.device_type, index))
        return devices
