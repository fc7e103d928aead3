"""Runs the model at other weights, and leaves no trace of it."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from .._ranks import Ranks
from .batches import Batch
from .model import BatchLoss
from .randomness import borrowed_generators, seed_everything
from .weights import Weights


class Sandbox:
    """The model while it is on loan. Get one from `sandbox()`.

    The parameters keep their identity and only point at other memory, so that tied weights,
    activation checkpointing and references held outside the model all see the lent values.
    """

    def __init__(self, model: nn.Module, weights: Weights, batch_loss: BatchLoss) -> None:
        self.model, self.weights, self.batch_loss = model, weights, batch_loss
        self.theta = weights.read()
        self._data = [p.data for p in weights.parameters]
        self._modes = [(module, module.training) for module in model.modules()]
        self._buffers = [
            (module._buffers, name, buffer)
            for module, _ in self._modes
            for name, buffer in module._buffers.items()
            if buffer is not None
        ]
        self._scratch: dict[bool, dict[Tensor, Tensor]] = {}
        self._training: bool | None = None

    def loss(self, theta: Tensor, batch: Batch, training: bool) -> Tensor:
        """The loss at `theta`, in the user's own modes if `training`, else in evaluation mode."""
        for p, piece in zip(
            self.weights.parameters, self.weights.like_parameters(theta), strict=True
        ):
            p.data = piece
        torch.clear_autocast_cache()  # It would keep serving casts of the previous weights.
        self.prepare(batch, training)
        loss = self.batch_loss(self.model, batch.on(self.weights.device))
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise ValueError(
                f"The loss must be a scalar tensor, but got {got}. Return the mean over the "
                "batch, as with reduction='mean'."
            )
        return loss.reshape(()) if loss.ndim else loss

    def prepare(self, batch: Batch, training: bool) -> None:
        seed_everything(batch.seed, self.weights.device)
        if training == self._training:
            return
        self._training = training
        scratch = self._copies(training)
        for owner, name, buffer in self._buffers:
            owner[name] = scratch[buffer]
        for module, mode in self._modes:
            # Not train(), which some modules override to rewrite their weights.
            module.training = training and mode
            if module.training and isinstance(module, nn.SyncBatchNorm):
                # The ranks' passes differ, so have it use the local batch's statistics.
                module.training = False
                module.running_mean = module.running_var = None

    @property
    def normalises_batches(self) -> bool:
        """Whether some layer is using the batch's statistics in place of its running ones."""
        return any(mode and getattr(m, "track_running_stats", False) for m, mode in self._modes)

    def adopt_buffers(self, ranks: Ranks) -> None:
        """Evaluate with rank 0's statistics, which are the ones that DDP keeps."""
        copies = [copy for copy in self._copies(False).values() if copy.is_floating_point()]
        if copies and ranks.size > 1:
            statistics = Weights(copies)
            statistics.write(ranks.broadcast(statistics.read()))

    def _copies(self, training: bool) -> dict[Tensor, Tensor]:
        """Buffers for one mode, so that looking ahead does not alter what validation sees."""
        if training not in self._scratch:
            self._scratch[training] = {b: b.detach().clone() for _, _, b in self._buffers}
        return self._scratch[training]

    def restore(self) -> None:
        torch.clear_autocast_cache()
        for p, data in zip(self.weights.parameters, self._data, strict=True):
            p.data = data
        for module, mode in self._modes:
            module.training = mode
        for owner, name, buffer in self._buffers:
            owner[name] = buffer


@contextmanager
def sandbox(model: nn.Module, weights: Weights, batch_loss: BatchLoss) -> Iterator[Sandbox]:
    """Borrow the model. Weights, buffers, modes and random state return however the block ends."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(torch.autocast(weights.device.type, enabled=False))
        stack.enter_context(borrowed_generators(weights.device))
        if "torch._dynamo" in sys.modules:  # Compiled code has no second derivative.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        # The attention fast path would give other values without gradients than with them.
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):
            # cuDNN's recurrent layers have no backward pass in evaluation mode.
            stack.callback(setattr, torch.backends.cudnn, "enabled", torch.backends.cudnn.enabled)
            torch.backends.cudnn.enabled = False
        box = Sandbox(model, weights, batch_loss)
        stack.callback(box.restore)
        yield box
