"""Forward and backward passes of the user's loss on one batch, at the model's present weights."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._data.batches import Batch
from .._memory import is_out_of_memory
from .._ranks.shards import checked_forward, local, reset_after_failure
from .criteria import Criterion, CriterionRecorder
from .graph import inspect_graph
from .isolated import IsolatedModel
from .module_state import Mode
from .user_loss import BatchLoss, scalar

_FIRST_LOSS_SCALE = 2.0**16  # As in GradScaler
_FEW_WEIGHTS = 2**16  # Their gradient takes little memory, and hooks would take much of the time.


@dataclass(frozen=True)
class Requirements:
    """What the user's loss needs in order to give a value."""

    autocast: torch.dtype | None = None  # For a model that runs only under autocast
    batch_dtype: torch.dtype | None = None  # A trainer may cast its batches to the model's type.
    mode: Mode = Mode.EVAL
    needs_graph: bool = False  # Whether the loss differentiates the model by its input
    device: torch.device | None = None  # Where batches go. None leaves that to the loss.


class Evaluator:
    """Every pass of the user's loss runs in its `surroundings`. Use it in `model.isolated()`."""

    def __init__(self, model: IsolatedModel, batch_loss: BatchLoss) -> None:
        self.model, self.batch_loss = model, batch_loss
        self.requirements = Requirements(device=model.devices[0])
        self.gradient_mode = Mode.EVAL
        self.loss_scale = 1.0  # Above 1 if the gradients pass through float16
        self._is_reentrant = False

    def loss(
        self,
        batch: Batch,
        mode: Mode | None = None,
        *,
        recorder: CriterionRecorder | None = None,
        full_precision: bool = False,
        update_buffers: bool | None = None,
    ) -> Tensor:
        """The loss on `batch`, with a graph if gradients are enabled.

        Args:
            mode: By default the one that `find_requirements` or `prepare_gradients` has chosen.
            recorder: Sees the criteria that the loss calls.
            full_precision: Leaves the user's autocast off, unless the model cannot run without it.
            update_buffers: Lets a spectral norm take its step. By default it does in gradients.
        """
        has_graph, needs = torch.is_grad_enabled(), self.requirements
        mode = mode or (self.gradient_mode if has_graph else needs.mode)
        update_buffers = has_graph if update_buffers is None else update_buffers
        with (
            self.surroundings(batch, mode, full_precision, update_buffers) as content,
            recorder or nullcontext(),
        ):
            loss = self.batch_loss(self.model.module, content)
        if not has_graph:
            self.model.reshard()
        return scalar(loss)

    @contextmanager
    def surroundings(
        self, batch: Batch, mode: Mode, full_precision: bool, update_buffers: bool
    ) -> Iterator[Any]:
        """Set modes, random generators and autocast for one pass. Yields what the loss takes."""
        model, needs = self.model, self.requirements
        model.state.prepare(mode, batch.seed, update_buffers)
        torch.clear_autocast_cache()  # It would keep serving casts of earlier weights.
        dtype = needs.autocast if full_precision else model.observer.autocast or needs.autocast
        with ExitStack() as stack:
            if needs.needs_graph:
                stack.enter_context(torch.enable_grad())
            if dtype:
                stack.enter_context(torch.autocast((needs.device or model.devices[0]).type, dtype))
            if model.sharded:
                stack.enter_context(checked_forward(model.sharded, model.ranks))
            yield batch.on(needs.device, needs.batch_dtype)

    def measure(self, batch: Batch, mode: Mode | None = None, *, exact: bool = False) -> Tensor:
        """Two numbers: the batch's weight in a mean over batches, and its loss."""
        recorder = CriterionRecorder()
        loss = self.loss(batch, mode, recorder=recorder, full_precision=exact)
        return torch.stack(recorder.weight_and_value(loss, batch.size))

    def measure_examples(self, batch: Batch) -> tuple[Tensor, list[Criterion]]:
        """Each example's weight and weighted loss, and the criteria that the loss called."""
        recorder = CriterionRecorder()
        loss = self.loss(batch, recorder=recorder)
        return recorder.split_by_example(loss, batch.size), recorder.criteria

    def backward(
        self,
        loss: Tensor,
        factor: float,
        parameters: Sequence[Tensor],
        sums: Sequence[Tensor],
        *,
        is_reentrant: bool = False,
    ) -> None:
        """Add `factor` times the gradient to `sums`. The parameters' `.grad` stays as it is."""
        model, scale = self.model, self.loss_scale
        if model.sharded:  # FSDP averages over the ranks, whose factors differ.
            seed, factor = factor * model.ranks.size * scale, 1 / scale
        else:
            seed, factor = scale, factor / scale
        seeds = torch.full_like(loss, seed)
        if model.sharded or is_reentrant or self._is_reentrant:
            # autograd.grad fails under FSDP, and misses the parameters in a reentrant checkpoint.
            with self._without_gradients():
                loss.backward(seeds)
                gradients = [p.grad if p.grad is None else local(p.grad) for p in parameters]
        elif sum(map(torch.numel, parameters)) <= _FEW_WEIGHTS:
            gradients = list(torch.autograd.grad(loss, parameters, seeds, allow_unused=True))
        else:
            with ExitStack() as hooks:
                for p, total in zip(parameters, sums, strict=True):
                    hooks.enter_context(p.register_hook(functools.partial(_absorb, total, factor)))
                torch.autograd.grad(loss, parameters, seeds, allow_unused=True)
            return
        for gradient, total in zip(gradients, sums, strict=True):
            if gradient is not None:
                total.add_(gradient.to(total.device), alpha=factor)

    def find_requirements(self, batch: Batch) -> None:
        """Try the loss under one set of requirements after another, or raise its first error."""
        model, first_error = self.model, None
        devices: list[torch.device | None] = [*model.devices]
        devices += [None] if any(device.type != "cpu" for device in model.devices) else []
        dtypes = [p.dtype for p in model.module.parameters() if p.is_floating_point()]
        dtypes = [dtype for dtype in dtypes if dtype.itemsize > 1]  # Nothing computes in 8 bits.
        halves = [dtype for dtype in dict.fromkeys(dtypes) if dtype.itemsize == 2]
        is_accelerated = len(devices) > 1  # Flash attention takes float32 weights only so.
        autocasts = [
            None,
            *(halves or [model.observer.autocast or torch.bfloat16] * is_accelerated),
        ]
        modes = Mode.EVAL, Mode.CONTAINERS_TRAIN, Mode.TRAIN
        for needs in itertools.product(autocasts, (None, dtypes[0]), modes, (False, True), devices):
            self.requirements = Requirements(*needs)
            try:
                self.loss(batch)
            except Exception as error:
                first_error = first_error or error
                if is_out_of_memory(error):
                    break
            else:
                self.gradient_mode = self.requirements.mode
                return
        self.requirements = Requirements(device=model.devices[0])
        assert first_error is not None
        raise first_error

    def prepare_gradients(self, batch: Batch | None) -> None:
        """Choose the mode and the loss scale of our gradients. A rank without data passes None.

        Evaluation mode is preferred, unless it switches activation checkpointing or the loss off.
        """
        trials: dict[Mode, tuple[float, bool, bool]] = {}
        modes = dict.fromkeys((self.requirements.mode, Mode.CONTAINERS_TRAIN))
        for mode, keeps in itertools.product(modes, (self.requirements.needs_graph, True)):
            if batch is not None and mode not in trials:
                with suppress(Exception):  # If no mode works, the next gradient raises the error.
                    trials[mode] = self._trial(batch, mode, keeps)
        self.gradient_mode = min(trials, key=lambda m: trials[m][0], default=self.requirements.mode)
        _, is_half, self._is_reentrant = trials.get(self.gradient_mode, (0, False, False))
        self.loss_scale = _FIRST_LOSS_SCALE if self.model.ranks.any(is_half) else 1.0

    def _trial(self, batch: Batch, mode: Mode, keeps: bool) -> tuple[float, bool, bool]:
        """The bytes that a pass saves, and whether it uses float16 and reentrant checkpointing."""
        saved: list[tuple[int, torch.dtype]] = []

        def count(tensor: Tensor) -> Tensor | None:
            saved.append((tensor.numel() * tensor.itemsize, tensor.dtype))
            # A loss may differentiate on its own: by its input, or to cache its gradients.
            return tensor.detach() if keeps else None

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda x: x):
            loss = self.loss(batch, mode)
        self.model.reshard()
        dtypes = {self.model.observer.autocast, *(dtype for _, dtype in saved)}
        nbytes = sum(size for size, _ in saved) if loss.requires_grad else math.inf
        return nbytes, torch.float16 in dtypes, inspect_graph(loss).is_reentrant

    @contextmanager
    def _without_gradients(self) -> Iterator[None]:
        """Put the user's `.grad` aside during a call of `backward()`."""
        model = self.model
        model.reshard()
        kept = {p: p.grad for p in model.module.parameters() if p.requires_grad}
        try:
            for p in kept:
                p.grad = None
            with model.ranks.without_checks() if model.sharded else nullcontext():
                yield
        except BaseException:
            if model.sharded:
                reset_after_failure(model.sharded)
            raise
        finally:
            model.reshard()
            for p, gradient in kept.items():
                p.grad = gradient


def _absorb(total: Tensor, factor: float, gradient: Tensor) -> Tensor:
    """Add each gradient up as it comes, so that they are never all in memory at once."""
    total.add_(gradient.to(total.device), alpha=factor)
    return gradient if gradient.is_sparse else gradient.new_zeros(()).expand(gradient.shape)
