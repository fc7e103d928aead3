"""The public class `Limit`, and the checks on the argument `limits`."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from .._checks import check_finite, check_not_negative
from .._data.sources import check_not_empty
from .._model.user_loss import BatchLoss, LossFn, choose_loss


@dataclass(frozen=True, eq=False)
class Limit:
    """A loss that must stay under a bound while the model learns something else.

    Args:
        data: The examples, in any form that `val_data` can take.
        max_rise: The most that the loss on new data like `data` may end above its start.
        target: In place of `max_rise`, the most that the loss on `data` itself may be at the end.
        loss_fn: The loss, as for the optimizer. By default it is the optimizer's own.
        batch_loss: In place of `loss_fn`.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    max_rise: float | None = None
    target: float | None = None
    loss_fn: LossFn | None = None
    batch_loss: BatchLoss | None = None

    def __post_init__(self) -> None:
        if (self.max_rise is None) == (self.target is None):
            raise ValueError(
                f"A Limit needs exactly one bound, but got max_rise={self.max_rise} and "
                f"target={self.target}. Pass max_rise to limit the loss on new data, or target to "
                "limit it on these very examples."
            )
        if self.max_rise is not None:
            check_not_negative("max_rise", self.max_rise)
        else:
            check_finite("target", self.target)
        check_not_empty(self.data, "The data of a Limit")
        own_loss(self)


def own_loss(limit: Limit) -> BatchLoss | None:
    has_own = limit.loss_fn is not None or limit.batch_loss is not None
    return choose_loss(limit.loss_fn, limit.batch_loss) if has_own else None


def checked_limits(limits: Mapping[str, Limit] | None) -> dict[str, Limit]:
    if limits is None:
        return {}
    if not isinstance(limits, Mapping):
        raise TypeError(
            f"limits is a {type(limits).__name__}. Pass a dict from names to limits, such as "
            "{'english': Limit(kept_text, max_rise=0.1)}."
        )
    for name, limit in limits.items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(
                f"limits has the name {name!r}. Name each limit by a non-empty string."
            )
        if not isinstance(limit, Limit):
            raise TypeError(
                f"limits[{name!r}] is a {type(limit).__name__}. Pass Limit(data, max_rise=...) or "
                "Limit(data, target=...)."
            )
    return dict(limits)
