"""Many Euler steps, imitated by one stride of two gradients."""

from dataclasses import dataclass

from torch import Tensor

from .flow import Flow


@dataclass(frozen=True)
class StrideFlow(Flow):
    """A stride H agrees with H/h Euler steps of size h up to terms in H³. With c = (H − h)/2:

    m = θ + c (v − ∇J0(θ)),      θ ← θ + H (v − ∇J0(m)),      ∫ ½|θ|² = H/2 |m|²
    """

    fine_step: float = 0.0  # h

    def advance(self, theta: Tensor, v: Tensor, stage: int) -> tuple[Tensor, Tensor]:
        middle = self._middle(theta, v, stage)
        following = theta.add(v - self.field_at(stage).gradient(middle), alpha=self.step)
        return following, middle.dot(middle) * (self.step / 2)

    def pull_back(
        self, theta: Tensor, v: Tensor, p: Tensor, a: Tensor, stage: int
    ) -> tuple[Tensor, Tensor]:
        field, middle = self.field_at(stage), self._middle(theta, v, stage)
        rate = a * middle - field.curvature(middle, p)
        mean = p.add(rate, alpha=self._lead)
        if stage:
            rate = rate.sub(field.curvature(theta, rate), alpha=self._lead)
        return mean, p.add(rate, alpha=self.step)

    @property
    def _lead(self) -> float:
        return (self.step - self.fine_step) / 2

    def _middle(self, theta: Tensor, v: Tensor, stage: int) -> Tensor:
        return theta.add(v - self.field_at(stage).gradient(theta), alpha=self._lead)
