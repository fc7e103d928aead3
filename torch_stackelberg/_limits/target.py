"""A limit with `target`: the loss on the given examples must end at z or below."""

from .._objective.set_loss import LossOf
from .._objective.validation import ValidationLoss
from .._report.limit import LimitReport
from .tracked import LimitState, TrackedLimit

MARGIN = 0.02  # How far under z to aim, as a share of it: the running estimate is that noisy.
_APPROACH = 0.4  # The share of the run in which a loss that starts above z should come down to it
_WATCHED = 2**14


class TargetLimit(TrackedLimit):
    def __init__(self, name: str, data: ValidationLoss, has_own_loss: bool, target: float) -> None:
        super().__init__(name, data, has_own_loss)
        self.target = target

    def divide(self) -> None:
        self.fitted, self.watched = self.data.places, self.data.sample(_WATCHED, 0)

    def loss_of(self, state: LimitState) -> LossOf:
        return self.data.evaluator.loss

    def check(self, state: LimitState, batches: float) -> None:
        count = self.count_parts(batches)
        if (loss := self.data.mean(self.part(state.checks, count))) is not None:
            state.val_loss += (self.data.checked(loss) - state.val_loss) / min(count, 3)

    def excess(self, state: LimitState, time: float) -> float:
        """A loss that starts above z gets time to fall by itself, so a slack target stays idle."""
        room = self.target - state.first_loss
        size = abs(self.target) or abs(room) or 1.0
        if room > 0:
            aim = self.target - min(MARGIN * size, room / 4)
            return (state.val_loss - aim) / min(max(4 * room, size / 20), size / 2)
        aim = self.target - MARGIN * size - 1.2 * room * max(1 - time / _APPROACH, 0)
        return (state.val_loss - aim) / (size / 2)

    def measure(self, state: LimitState) -> None:
        state.val_loss = self.data.value()

    def violation(self, state: LimitState) -> float:
        return (state.val_loss - self.target) / (abs(self.target) or 1.0)

    def is_met_at_start(self, state: LimitState) -> bool:
        return state.first_loss <= self.target

    def report(self, state: LimitState) -> LimitReport:
        return LimitReport(
            met=self.is_met(state),
            val_loss=state.val_loss,
            rise=state.val_loss - state.first_loss,
            rise_error=None,
            multiplier=state.multiplier,
        )

    def describe_miss(self, state: LimitState) -> str:
        return (
            f"The target {self.target:.6g} was not reached: the loss on {self.data.name} is "
            f"{state.val_loss:.6g}. Raise the target, train for longer, or give the leader more "
            "coordinates."
        )
