"""Everything but the parameters that a forward pass can change: buffers, attributes and modes."""

import enum
import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._data.randomness import seed_everything
from .._ranks.group import Ranks

_MODULES_OWN = frozenset(vars(nn.Module()))
_LARGE = 2**16  # Larger tensors, such as masks, are copied only if the model writes them.
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_POWER_ITERATE = re.compile(r"(.*_)?u\d*")  # How spectral norms name their singular vector


class Mode(enum.Enum):
    EVAL = enum.auto()
    TRAIN = enum.auto()  # Each module as the user trains it
    # Training mode for the code between the layers, such as activation checkpointing or a
    # detector's losses, while dropout and normalisation layers evaluate.
    CONTAINERS_TRAIN = enum.auto()


class ModuleState:
    """Gives the model copies of its buffers and attributes to work on, until `restore()`.

    Args:
        training: The mode of each module in the user's steps, where that is known.
        written: The large tensors that passes change in place. None copies all of them.
    """

    def __init__(
        self,
        model: nn.Module,
        accelerators: Sequence[torch.device],
        training: dict[nn.Module, bool],
        written: set[tuple[nn.Module, str]] | None,
    ) -> None:
        self._accelerators, self.modules = accelerators, list(model.modules())
        self._written = written
        self._modes = [module.training for module in self.modules]
        self._training = [training.get(module, module.training) for module in self.modules]
        self._attributes = [vars(module).copy() for module in self.modules]
        self._buffers = [dict(module._buffers.items()) for module in self.modules]
        # Training passes get copies of their own, so that they do not alter what validation sees.
        self._copies: dict[bool, list[tuple[dict[str, Any], dict[str, Any]]]] = {}
        self._setting: tuple[Mode, bool] | None = None
        self.spectral_norms = {
            module
            for module, buffers in zip(self.modules, self._buffers, strict=True)
            if any(map(_POWER_ITERATE.fullmatch, buffers))
        }

    def prepare(self, mode: Mode, seed: int, update_buffers: bool) -> None:
        """Set up a pass. With `update_buffers`, spectral norms make a step of power iteration."""
        seed_everything(seed, self._accelerators)
        is_new, self._setting = self._setting != (mode, update_buffers), (mode, update_buffers)
        for module, (attributes, buffers) in zip(self.modules, self._copies_for(mode), strict=True):
            vars(module).update(attributes)  # No pass inherits a hidden state from the last.
            for name in buffers if is_new else ():
                module._buffers[name] = buffers[name]
        for module, trains in zip(self.modules, self._training, strict=True) if is_new else ():
            if "quant_state" in vars(module):
                # On some CPUs, a 4-bit layer that evaluates repacks its weights for inference only.
                trains = True
            elif mode is not Mode.TRAIN:
                trains = mode is Mode.CONTAINERS_TRAIN and trains and bool(module._modules)
                trains = trains or (update_buffers and module in self.spectral_norms)
            elif trains and isinstance(module, nn.SyncBatchNorm):
                # The ranks' passes differ, so have it use the local batch's statistics.
                trains, module.running_mean, module.running_var = False, None, None
            if module.training != trains:
                module.training = trains  # Not train(), which some override to rewrite weights.

    def statistics(self) -> list[tuple[Tensor, Tensor]]:
        """Each running statistic or singular vector: the user's tensor, and our copy of it."""
        return [
            (buffer, copies[name])
            for module, buffers, (_, copies) in zip(
                self.modules, self._buffers, self._copies_for(Mode.EVAL), strict=True
            )
            if vars(module).get("track_running_stats") or module in self.spectral_norms
            for name, buffer in buffers.items()
            if buffer is not None and buffer.is_floating_point()
        ]

    def batch_norms(self) -> dict[nn.Module, tuple[Tensor, Tensor]]:
        """Each layer whose statistics training updates, with our copy of its mean and variance."""
        layers = zip(self.modules, self._training, self._copies_for(Mode.EVAL), strict=True)
        return {
            module: (copies["running_mean"], copies["running_var"])
            for module, trains, (_, copies) in layers
            if trains and isinstance(module, _BATCH_NORMS) and module.track_running_stats
        }

    def adopt_statistics(self, ranks: Ranks) -> None:
        """Evaluate with rank 0's statistics, which are the ones that DDP keeps."""
        if ranks.size > 1 and (copies := [copy for _, copy in self.statistics()]):
            if ranks.rank:
                torch._foreach_zero_(copies)
            ranks.sum_each(copies)

    def written(self) -> set[tuple[nn.Module, str]]:
        """The large tensors that the passes so far have changed in place."""
        return {
            (module, name)
            for copies in self._copies.values()
            for module, *originals, pair in zip(
                self.modules, self._attributes, self._buffers, copies, strict=True
            )
            for original, copied in zip(originals, pair, strict=True)
            for name, copy in copied.items()
            if _is_large(copy) and not torch.equal(copy, original[name])
        }

    def restore(self) -> None:
        torch.clear_autocast_cache()
        for module, mode, attributes, buffers in zip(
            self.modules, self._modes, self._attributes, self._buffers, strict=True
        ):
            for name in vars(module).keys() - attributes.keys():
                del vars(module)[name]
            vars(module).update(attributes)
            for name, buffer in buffers.items():
                module._buffers[name] = buffer
            if module.training != mode:  # A scripted module keeps it elsewhere.
                module.training = mode

    def _copies_for(self, mode: Mode) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        if (key := mode is Mode.TRAIN) not in self._copies:
            copied_by_id: dict[int, Any] = {}  # Modules may share a buffer.
            self._copies[key] = [
                (
                    {
                        name: self._copy(module, name, attributes[name], copied_by_id)
                        for name in attributes.keys() - _MODULES_OWN
                        if not name.startswith("__")
                    },
                    {
                        name: self._copy(module, name, b, copied_by_id)
                        for name, b in buffers.items()
                    },
                )
                for module, attributes, buffers in zip(
                    self.modules, self._attributes, self._buffers, strict=True
                )
            ]
        return self._copies[key]

    def _copy(self, module: nn.Module, name: str, value: Any, copied_by_id: dict[int, Any]) -> Any:
        if type(value) in (list, dict, set):
            return value.copy()
        if type(value) is tuple:  # Such as an LSTM's state, with the graph of the user's step
            return tuple(x.detach() if getattr(x, "grad_fn", None) else x for x in value)
        if not isinstance(value, Tensor) or (value.requires_grad and value.is_leaf):
            return value
        if id(value) not in copied_by_id:
            may_change = self._written is None or (module, name) in self._written
            is_copied = may_change or not _is_large(value) or hasattr(module, "track_running_stats")
            copied_by_id[id(value)] = value.detach().clone() if is_copied else value.detach()
        return copied_by_id[id(value)]


def _is_large(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided and value.numel() > _LARGE
