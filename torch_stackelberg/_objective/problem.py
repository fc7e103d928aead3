"""What stays fixed through a run: the model, its loss, its data and the ranks."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._ranks import Ranks, is_out_of_memory
from .._warnings import warn
from .arrangement import arrange
from .batches import Batch
from .data import Examples
from .masks import Coordinates, Leader
from .model import BatchLoss, group_of_hidden_wrapper, unwrap
from .passes import Passes
from .shards import local
from .shared_set import SharedSet, checked_val_loss
from .sources import DATASET_BATCH, open_data
from .stake import Stake

_LARGEST_DRAW = 256  # A gradient over more examples costs more and steers no better.
_LEAST_MASS = 32  # Nor should it rest on fewer labels than this, however small the batches are.
_MOST_MEASURED = 2**13  # So many examples give a loss to about 1%.
_SETTLING = 30  # Power iterations, after which a spectral norm has converged


class Problem:
    """Building one tries the loss on the trusted data, so that a mistake shows before training."""

    def __init__(
        self, model: nn.Module, val_data: Any, loss: BatchLoss, leader: Leader, group: Any
    ) -> None:
        self.model, own_group = unwrap(model, may_be_sharded=True)
        self.coordinates = Coordinates(self.model, leader)
        self.ranks = Ranks(own_group if group is None else group, self.device)
        if self.ranks.group is None:
            self.ranks.join(group_of_hidden_wrapper(self.model))
        self.passes = Passes(self.model, loss, self.ranks)
        self._tried_on: torch.device | None = None
        with self.ranks.together():
            source = open_data(val_data, "val_data", may_be_empty=self.ranks.size > 1)
        self.val = SharedSet(source, "val_data", self.passes)
        self.batch_size = DATASET_BATCH  # The examples in one of the user's steps, on this rank
        self.most = math.inf  # The examples that fit in memory, if it has ever run out
        self.mass_per_example = 1.0  # Above 1 for a loss over tokens or pixels

    @property
    def device(self) -> torch.device:
        return local(next(p for p in self.model.parameters() if p.requires_grad)).device

    @property
    def draw_size(self) -> int:
        """The trusted examples in one gradient."""
        least = math.ceil(_LEAST_MASS / self.mass_per_example / self.ranks.size)
        return min(max(self.batch_size, least), _LARGEST_DRAW)

    @property
    def pass_size(self) -> int:
        """The trusted examples in one pass, which must fit wherever the user's own passes do."""
        source = self.val.source
        own = source.per_batch if isinstance(source, Examples) and source.has_batch_size else None
        return int(min(self.batch_size, own or math.inf, _LARGEST_DRAW, self.most))

    def stake(self, parameters: Sequence[Tensor], role: str | None) -> Stake:
        return Stake(parameters, self.coordinates, role, self.ranks)

    @contextmanager
    def borrow(self) -> Iterator[None]:
        """Every use of the model or the data belongs in this block."""
        with self.passes.lend(device := self.device):
            if self._tried_on != device:
                self._try_loss()
                self._tried_on = device
            yield

    @contextmanager
    def terminal_move(self, stake: Stake) -> Iterator[list[Tensor]]:
        """Borrow the model to change the stake for good, or not at all. Yields a copy of it."""
        with self.ranks.together():
            excursion = stake.excursion()
        with excursion as start:
            with self.borrow():
                yield start
                is_same = all(map(torch.equal, stake.weights, start))
                buffers = self.passes.loan.adaptive_buffers()
                buffers = [] if all(self.ranks.gather(is_same)) else buffers
            for own, copy in buffers:
                own.copy_(copy)

    def arrange(self) -> None:
        """Find out anew how the trusted set may be regrouped; untrained weights can hide that."""
        self.val.share_out(*arrange(self.val.source, self.passes, self.pass_size))

    def first_look(self) -> float:
        """Arrange the trusted set, and estimate its loss."""
        self.arrange()
        batches = self.draw(0, 4 * self.pass_size)
        rows = self.val.rows(batches, self.passes.measure)
        table, examples = self.val.pooled(rows), self.ranks.total(sum(b.size for b in batches))[0]
        if not (mass := float(table[:, 0].sum())):
            return self.val_loss()
        self.mass_per_example = mass / examples
        return checked_val_loss(float(table.prod(1).sum()) / mass)

    def draw(self, seed: int, examples: float | None = None) -> list[Batch]:
        places = self.val.sample(examples or self.draw_size, seed)
        return list(self.val.read(places, self.pass_size, seed))

    def val_loss(self, *, is_whole: bool = False) -> float:
        """Φ in full precision. Unless `is_whole`, a sample stands for a very large set."""
        val = self.val
        if is_whole or val.count <= _MOST_MEASURED:
            batches = val.whole(self.pass_size)
        else:
            batches = val.read(val.sample(_MOST_MEASURED * val.share, 0), self.pass_size)
        loss = val.mean(batches, is_exact=True)
        return math.nan if loss is None else loss

    def settle(self, passes: int = _SETTLING) -> None:
        if self.passes.loan.followers:
            if (batch := self.val.filler(self.pass_size)) is not None:
                self.passes.settle(batch, passes)
            self.passes.loan.adopt_statistics(self.ranks)

    def rehearse(self, stake: Stake) -> None:
        """Take one gradient as the leader will, so that a fault shows now and not at the end."""
        while True:
            try:
                with self.borrow():
                    if (batch := self.val.filler(self.pass_size)) is not None:
                        self.passes.find_gradient_mode(batch)
                    batches = self.draw(0, self.pass_size)
                    loss, norms = self.val.add_gradient(
                        batches, self.passes.loss, stake, stake.zeros(), 0.0
                    )
                break
            except Exception as error:
                if not is_out_of_memory(error):
                    raise _rehearsal_error(error) from error
                if not self.shrink():
                    raise
        if math.isfinite(loss) and not math.isfinite(sum(norms)):
            warn(
                "The gradient of the validation loss is not finite, so the leader may be unable "
                "to act. Look for NaN or infinity in val_data, or for a root or logarithm of 0.",
                RuntimeWarning,
            )

    def shrink(self) -> bool:
        """After memory has run out, halve our passes. Returns whether any rank could."""
        could = self.pass_size >= 2 * self.val.unit_size
        self.most = max(self.pass_size // 2, 1)
        return any(self.ranks.gather(could))

    def _try_loss(self) -> None:
        source = self.val.source
        if not source.units:
            return
        try:
            self.passes.find_way(next(source.whole(most=self.pass_size)))
        except Exception:  # Any fault but the size recurs on the user's own batch.
            if source.per_batch <= self.pass_size:
                raise
            self.passes.find_way(next(source.whole()))


def _rehearsal_error(error: Exception) -> Exception:
    return ValueError(
        f"The leader cannot take the gradient of the loss on val_data: {error!r}. The loss must "
        "be differentiable in the model's trainable parameters, on every batch of val_data. To "
        "train without the leader, pass leader=[]."
    )
