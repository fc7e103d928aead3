"""Our own forward and backward passes, at the weights that the model holds."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._ranks import Ranks, is_out_of_memory
from .batches import Batch
from .habits import Habits
from .loan import Lender, Loan, Mode
from .model import BatchLoss, scalar
from .shards import local, sharded_modules
from .tap import Tap

_FIRST_LOSS_SCALE = 2.0**16  # As in GradScaler


class Passes:
    """Runs the user's loss the way that it needs to be run. Use it inside `lend()`."""

    loan: Loan

    def __init__(self, model: nn.Module, batch_loss: BatchLoss, ranks: Ranks) -> None:
        self.model, self.batch_loss, self.ranks = model, batch_loss, ranks
        self.lender, self.habits = Lender(model), Habits()
        self.sharded = sharded_modules(model)
        self.value_mode = self.gradient_mode = Mode.EVAL
        self.loss_scale = 1.0
        self._needs_graph = False  # The loss differentiates the model by its input.
        self._moves_batches = True  # Else the loss does, and may keep some tensors on the CPU.
        self._batch_dtype: torch.dtype | None = None  # A trainer may cast its batches to the model.
        self._needs_backward = bool(self.sharded)  # autograd.grad would fail or miss gradients.
        if not any(module.training for module in model.modules()):
            self.lender.training = dict.fromkeys(model.modules(), True)

    @contextmanager
    def lend(self, device: torch.device) -> Iterator[None]:
        """All ranks leave this block alike, and only the parameters can have changed."""
        self.ranks.device, self.habits.is_paused = device, True
        try:
            with self.ranks.together(), self.lender.lend(device) as self.loan:
                self._reshard()
                self.loan.adopt_statistics(self.ranks)
                yield
        finally:
            self.habits.is_paused = False
            vars(self).pop("loan", None)
            self._reshard()

    def loss(
        self,
        batch: Batch,
        mode: Mode | None = None,
        *,
        tap: Tap | None = None,
        using: BatchLoss | None = None,
        is_exact: bool = False,
        follow: bool = False,
    ) -> Tensor:
        """The loss, under the user's autocast unless `is_exact`, with a graph if grad is on."""
        has_graph, device = torch.is_grad_enabled(), self.loan.device
        mode = mode or (self.gradient_mode if has_graph else self.value_mode)
        self.loan.prepare(mode, batch.seed, follow=follow or has_graph)
        torch.clear_autocast_cache()  # It would keep serving casts of earlier weights.
        content = batch.on(device if self._moves_batches else None, self._batch_dtype)
        dtype = None if is_exact else self.habits.autocast
        with (
            torch.set_grad_enabled(has_graph or self._needs_graph),
            torch.autocast(device.type, dtype) if dtype else nullcontext(),
            tap or nullcontext(),
        ):
            loss = scalar((using or self.batch_loss)(self.model, content))
        if not has_graph:
            self._reshard()
        return loss

    def measure(self, batch: Batch, tap: Tap | None = None, **options: Any) -> Tensor:
        """The batch's mass and its loss, which is 0 if the batch holds nothing that counts."""
        tap = tap or Tap()
        loss = self.loss(batch, tap=tap, **options)
        mass = tap.mass(loss)
        wide = torch.promote_types(loss.dtype, torch.float32)
        mass = torch.as_tensor(batch.size if mass is None else mass, dtype=wide, device=loss.device)
        return torch.stack([mass, torch.where(mass == 0, 0.0, loss.detach().to(wide))])

    def backward(
        self, loss: Tensor, weight: float, parameters: Sequence[Tensor], sums: Sequence[Tensor]
    ) -> None:
        """Add `weight` times the gradient to `sums`. The parameters' `.grad` stays as it is."""
        if self.sharded:  # FSDP averages over the ranks, whose weights differ.
            factor, weight = weight * self.ranks.size * self.loss_scale, 1 / self.loss_scale
        else:
            factor, weight = self.loss_scale, weight / self.loss_scale
        seed = torch.full_like(loss, factor)
        if self._needs_backward:
            self._backward_through_grad(loss, seed, weight, parameters, sums)
            return
        with ExitStack() as hooks:
            for p, total in zip(parameters, sums, strict=True):
                hooks.enter_context(p.register_hook(functools.partial(_absorb, total, weight)))
            torch.autograd.grad(loss, parameters, seed, allow_unused=True)

    def settle(self, batch: Batch, passes: int) -> None:
        """Let buffers that track the weights, as spectral norm's do, catch up with them."""
        for _ in range(passes if self.loan.followers else 0):
            self.loss(batch, follow=True)

    def find_way(self, batch: Batch) -> None:
        """Find the mode, and the batch's place and type, in which the loss gives a value."""
        moves = (True,) if self.loan.device.type == "cpu" else (True, False)
        dtypes = None, next(p.dtype for p in self.model.parameters() if p.is_floating_point())
        modes, errors = (Mode.EVAL, Mode.QUIET, Mode.TRAIN), []
        ways = list(itertools.product(dtypes, modes, (False, True), moves))
        for way in ways:
            self._batch_dtype, self.value_mode, self._needs_graph, self._moves_batches = way
            try:
                self.loss(batch)
            except Exception as error:
                errors.append(error)
                if is_out_of_memory(error):
                    break
            else:
                return
        self._batch_dtype, self.value_mode, self._needs_graph, self._moves_batches = ways[0]
        raise errors[0]

    def find_gradient_mode(self, batch: Batch) -> None:
        """Prefer evaluation mode, unless it switches activation checkpointing or the loss off."""
        surveys = {}
        for mode in dict.fromkeys((self.value_mode, Mode.QUIET)):
            try:
                surveys[mode] = self._survey(batch, mode)
            except Exception:  # The rehearsal that follows raises it, if no mode works.
                continue
        self.gradient_mode = min(surveys, key=lambda m: surveys[m][0], default=self.value_mode)
        _, is_half, is_reentrant = surveys.get(self.gradient_mode, (0, False, False))
        self.loss_scale = _FIRST_LOSS_SCALE if is_half else 1.0
        self._needs_backward = bool(self.sharded) or is_reentrant

    def _survey(self, batch: Batch, mode: Mode) -> tuple[float, bool, bool]:
        """The bytes that a pass would save; whether it uses fp16, and reentrant checkpointing."""
        saved: list[tuple[int, torch.dtype]] = []

        def count(tensor: Tensor) -> Tensor | None:
            saved.append((tensor.numel() * tensor.itemsize, tensor.dtype))
            return tensor.detach() if self._needs_graph else None

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda x: x):
            loss = self.loss(batch, mode)
        self._reshard()
        dtypes = {self.habits.autocast, *(dtype for _, dtype in saved)}
        nbytes = sum(size for size, _ in saved) if loss.requires_grad else math.inf
        return nbytes, torch.float16 in dtypes, _is_reentrant(loss)

    def _backward_through_grad(
        self,
        loss: Tensor,
        seed: Tensor,
        weight: float,
        parameters: Sequence[Tensor],
        sums: Sequence[Tensor],
    ) -> None:
        self._reshard()
        kept = {p: p.grad for p in self.model.parameters() if p.requires_grad}
        try:
            for p in kept:
                p.grad = None
            loss.backward(seed)
            for gradient, total in zip([p.grad for p in parameters], sums, strict=True):
                if gradient is not None:
                    total.add_(local(gradient), alpha=weight)
        finally:
            self._reshard()
            for p, gradient in kept.items():
                p.grad = gradient

    def _reshard(self) -> None:
        """FSDP would otherwise go on using the weights that it has gathered."""
        for module in self.sharded:
            module.reshard()


def _absorb(total: Tensor, weight: float, gradient: Tensor) -> Tensor:
    """Take each gradient as it comes, so that they are never all in memory at once."""
    total.add_(gradient, alpha=weight)
    return gradient if gradient.is_sparse else gradient.new_zeros(()).expand(gradient.shape)


def _is_reentrant(loss: Tensor) -> bool:
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting.extend(child for child, _ in node.next_functions)
    return any("Checkpoint" in node.name() for node in seen)
