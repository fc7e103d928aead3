"""What the planner asks of a leader."""

from collections.abc import Mapping

from torch import Tensor

from ..controls import Rows
from ..progress import Progress


class Leader:
    """One that never acts. A subclass overrides what it needs.

    `begin`, `plan` and `finish` run while the model is isolated. They write to a copy of the
    progress, which takes effect only if they succeed on every rank.
    """

    def begin(self, progress: Progress) -> None:
        """Called once in each process, before its first step changes the weights."""

    def rehearse(self, progress: Progress) -> None:
        """Called after `begin`. Try what could fail later, and change nothing."""

    def has_work(self, progress: Progress) -> bool:
        """Whether steps at the full learning rate would undo its work at the end of the run."""
        return False

    def rate_factor(self, progress: Progress) -> float:
        """The share of the base's learning rate that it allows."""
        return 1.0

    def is_due(self, progress: Progress) -> bool:
        return False

    def plan(self, progress: Progress) -> Rows | None:
        """The control u1 for the next steps, or None to keep the present one."""
        return None

    def changes(self) -> list[Tensor]:
        """The parameters that `finish` may change."""
        return []

    def finish(self, progress: Progress, trained: Mapping[Tensor, Tensor]) -> None:
        """Move the weights to θ(T). `trained` holds a copy of each that may be changed."""
