"""What the leader pays for its validation loss Φ."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constraint:
    """λΦ without a target; with one, the augmented Lagrangian term of Φ ≤ z."""

    multiplier: float  # λ
    target: float | None = None  # z
    penalty: float = 0.0  # c

    def estimate(self, loss: float) -> float:
        """λ̂ = max(0, λ + c (Φ − z)), the derivative of `cost`."""
        if self.target is None:
            return self.multiplier
        return max(self.multiplier + self.penalty * (loss - self.target), 0.0)

    def cost(self, loss: float) -> float:
        if self.target is None:
            return self.multiplier * loss
        excess = self.violation(loss)
        return excess * (self.multiplier + self.penalty * excess / 2)

    def violation(self, loss: float) -> float:
        """Zero just when Φ ≤ z, and either Φ = z or λ = 0: feasibility with complementarity."""
        if self.target is None:
            return 0.0
        return max(loss - self.target, -self.multiplier / self.penalty)
