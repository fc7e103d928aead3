"""Runs the user's model for our own ends, and leaves no trace in anything but its parameters."""

import enum
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._ranks import Ranks
from .randomness import borrowed_generators, seed_everything

_MODULES_OWN = frozenset(vars(nn.Module()))
_LARGE = 2**16  # Larger tensors, such as masks, are copied only if the model writes them.
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_POWER_ITERATE = re.compile(r"(.*_)?u\d*")  # How spectral norms name their singular vector


class Mode(enum.Enum):
    EVAL = enum.auto()
    TRAIN = enum.auto()  # Each module as the user trains it
    # Training mode for the code between the layers, such as activation checkpointing or a
    # detector's losses, while dropout and normalisation layers evaluate.
    QUIET = enum.auto()


class Lender:
    """Lends out one model, again and again."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.training: dict[nn.Module, bool] = {}  # The modes of the user's steps, once seen
        self._written: set[tuple[nn.Module, str]] | None = None

    @contextmanager
    def lend(self, device: torch.device) -> Iterator["Loan"]:
        """Buffers, attributes, modes and random state return however the block ends."""
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            stack.enter_context(torch.autocast(device.type, enabled=False))
            stack.enter_context(borrowed_generators(device))
            if "torch._dynamo" in sys.modules:  # Our modes and sizes would cause recompilation.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            # The attention fast path would give other values without gradients than with them.
            attention, cudnn = torch.backends.mha, torch.backends.cudnn
            stack.callback(attention.set_fastpath_enabled, attention.get_fastpath_enabled())
            attention.set_fastpath_enabled(False)
            loan = Loan(self.model, device, self.training, self._written)
            stack.callback(loan.give_back)
            if any(isinstance(module, nn.RNNBase) for module in loan.modules):
                # cuDNN's recurrent layers have no backward pass in evaluation mode.
                stack.callback(setattr, cudnn, "enabled", cudnn.enabled)
                cudnn.enabled = False
            yield loan
            if self._written is None:
                self._written = loan.written()


class Loan:
    """The model while it works on copies of its buffers and attributes."""

    def __init__(
        self,
        model: nn.Module,
        device: torch.device,
        training: dict[nn.Module, bool],
        written: set[tuple[nn.Module, str]] | None,
    ) -> None:
        self.device, self.modules = device, list(model.modules())
        self._written = written
        self._modes = [module.training for module in self.modules]
        self._training = [training.get(module, module.training) for module in self.modules]
        self._attributes = [vars(module).copy() for module in self.modules]
        self._buffers = [dict(module._buffers.items()) for module in self.modules]
        # Training passes get copies of their own, so that they do not alter what validation sees.
        self._copies: dict[bool, list[tuple[dict[str, Any], dict[str, Any]]]] = {}
        self._setting: tuple[Mode, bool] | None = None
        self.followers = {
            module
            for module, buffers in zip(self.modules, self._buffers, strict=True)
            if any(map(_POWER_ITERATE.fullmatch, buffers))
        }

    def prepare(self, mode: Mode, seed: int, *, follow: bool = False) -> None:
        """Set up a pass. With `follow`, buffers that track the weights take their step too."""
        seed_everything(seed, self.device)
        is_new, self._setting = self._setting != (mode, follow), (mode, follow)
        for module, (attributes, buffers) in zip(self.modules, self._scratch(mode), strict=True):
            vars(module).update(attributes)  # No pass inherits a hidden state from the last.
            for name in buffers if is_new else ():
                module._buffers[name] = buffers[name]
        for module, trains in zip(self.modules, self._training, strict=True) if is_new else ():
            if mode is not Mode.TRAIN:
                trains = mode is Mode.QUIET and trains and bool(module._modules)
                trains = trains or (follow and module in self.followers)
            elif trains and isinstance(module, nn.SyncBatchNorm):
                # The ranks' passes differ, so have it use the local batch's statistics.
                trains, module.running_mean, module.running_var = False, None, None
            if module.training != trains:
                module.training = trains  # Not train(), which some override to rewrite weights.

    @property
    def normalises_batches(self) -> bool:
        """Whether the user's steps use a batch's statistics in place of running ones."""
        pairs = zip(self.modules, self._training, strict=True)
        return any(trains and vars(m).get("track_running_stats") for m, trains in pairs)

    def adaptive_buffers(self) -> list[tuple[Tensor, Tensor]]:
        """Each running statistic or singular vector: the user's tensor, and our evaluating copy."""
        return [
            (buffer, copies[name])
            for module, buffers, (_, copies) in zip(
                self.modules, self._buffers, self._scratch(Mode.EVAL), strict=True
            )
            if vars(module).get("track_running_stats") or module in self.followers
            for name, buffer in buffers.items()
            if buffer is not None and buffer.is_floating_point()
        ]

    def batch_norms(self) -> dict[nn.Module, tuple[Tensor, Tensor]]:
        """Each layer whose statistics training updates, with our evaluating mean and variance."""
        layers = zip(self.modules, self._training, self._scratch(Mode.EVAL), strict=True)
        return {
            module: (copies["running_mean"], copies["running_var"])
            for module, trains, (_, copies) in layers
            if trains and isinstance(module, _BATCH_NORMS) and module.track_running_stats
        }

    def adopt_statistics(self, ranks: Ranks) -> None:
        """Evaluate with rank 0's statistics, which are the ones that DDP keeps."""
        if ranks.size > 1 and (copies := [copy for _, copy in self.adaptive_buffers()]):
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

    def give_back(self) -> None:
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

    def _scratch(self, mode: Mode) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        if (key := mode is Mode.TRAIN) not in self._copies:
            twins: dict[int, Any] = {}  # Modules may share a buffer.
            self._copies[key] = [
                (
                    {
                        name: self._copy(module, name, attributes[name], twins)
                        for name in attributes.keys() - _MODULES_OWN
                        if not name.startswith("__")
                    },
                    {name: self._copy(module, name, b, twins) for name, b in buffers.items()},
                )
                for module, attributes, buffers in zip(
                    self.modules, self._attributes, self._buffers, strict=True
                )
            ]
        return self._copies[key]

    def _copy(self, module: nn.Module, name: str, value: Any, twins: dict[int, Any]) -> Any:
        if type(value) in (list, dict, set):
            return value.copy()
        if type(value) is tuple:  # Such as an LSTM's state, with the graph of the user's step
            return tuple(x.detach() if getattr(x, "grad_fn", None) else x for x in value)
        if not isinstance(value, Tensor) or (value.requires_grad and value.is_leaf):
            return value
        if id(value) not in twins:
            may_change = self._written is None or (module, name) in self._written
            is_copied = may_change or not _is_large(value) or hasattr(module, "track_running_stats")
            twins[id(value)] = value.detach().clone() if is_copied else value.detach()
        return twins[id(value)]


def _is_large(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided and value.numel() > _LARGE
