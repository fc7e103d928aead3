"""A limit with `target`: the loss on the given examples must end at the bound or below."""

from collections.abc import Sequence

from .estimate import Row, measure_rows
from .tracked import LimitState, TrackedLimit

_WATCHED = 2**14
_LEEWAY = 1.2  # Above 1, so that a target which training meets by itself needs no push at all


class TargetLimit(TrackedLimit):
    def measure(self, state: LimitState, steps: int) -> None:
        state.val_loss = self.data.value()
        state.rise = state.val_loss - state.first_loss

    def feedback(self, state: LimitState, force: float) -> float:
        """A loss that starts above its bound gets time to fall by itself."""
        room = self.room(state)
        size = abs(self.bound) or abs(room) or 1.0
        scale = min(max(4 * room, size / 20), size / 2) if room > 0 else size / 2
        return (self.excess(state) + _LEEWAY * min(room, 0.0) * (1 - force) ** 2) / scale

    def room(self, state: LimitState) -> float:
        return self.bound - state.first_loss

    def _hold_out(self) -> tuple[Sequence[int], list[list[int]]]:
        return self.data.places, [[place] for place in self.data.sample(_WATCHED, 0)]

    def _measure_part(self, state: LimitState, turn: int) -> list[Row]:
        rows = measure_rows(self.data, self._batches_of(turn))
        return [Row(*row[:3], row.weight * state.first_loss) for row in rows]
