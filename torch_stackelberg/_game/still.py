"""The leader's game on a flow that stands still: between look-aheads, and at the terminal time."""

from collections.abc import Sequence

from torch import Tensor

from .._ranks import Ranks
from .agent import LEADER, Agent, Controls
from .constraint import Constraint
from .flow import EulerFlow
from .game import Game, Path, Validation
from .slices import Slices


class StillGame(Game):
    """One step of unit length with M = 0, λ = 1 and no running cost.

    Its sweeps are θ(T) = θ(0) + u and p = ∇Φ(θ(T)). They are written out here, because the general
    ones would spend more on copying a large model's weights than on its gradient.
    """

    def __init__(self, start: Tensor, leader: Agent, validation: Validation) -> None:
        flow = EulerFlow(lambda j: validation, 1.0, metric=start.new_zeros(()))
        slices = Slices(1, 1, Ranks(None, start.device))
        super().__init__(flow, start, {LEADER: leader}, validation, Constraint(1.0), slices)

    def forward(self, controls: Controls) -> Path:
        end = self.start + controls[LEADER][0]
        return Path(controls, self.start[None], end, 0.0, self.validation)

    def gradients(self, path: Path, roles: Sequence[str]) -> Controls:
        control, costate = path.controls[LEADER], path.val_gradient[None]
        return {LEADER: self.agents[LEADER].gradient(control, costate)}
