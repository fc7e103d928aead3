"""A linear two-point boundary value problem, solved in time linear in the number of steps."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class LinearSystem:
    """y_{j+1} = A_j y_j − B p_{j+1} + c_j  from y_0 = 0,   p_j = Â_j p_{j+1} + Q_j y_j + e_j.

    Row j of every field but B belongs to step j.
    """

    forward: Tensor  # A
    backward: Tensor  # Â
    gain: Tensor  # B
    coupling: Tensor  # Q
    state_gaps: Tensor  # c
    costate_gaps: Tensor  # e

    def solve(self, pin: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor] | None:
        """y_1..y_n and p_1..p_n, where p_n = `pin` y_n + `offsets` q, as affine functions of q.

        Column 0 of each result is its value at q = 0, and the others are its derivatives. The
        sweep carries p_j = P_j y_j + s_j back. It returns None at a conjugate point, where
        det(I + B P) changes its sign: the solution would be a saddle of some agent's cost.
        """
        steps, size = self.state_gaps.shape
        # Affine maps act on (y, 1, q).
        value = torch.cat([pin, pin.new_zeros(len(pin), 1), offsets], 1)
        room = (0, offsets.shape[1])
        moves = torch.nn.functional.pad(_with_column(self.forward, self.state_gaps), room)
        sources = torch.nn.functional.pad(_with_column(self.coupling, self.costate_gaps), room)
        lower = torch.eye(value.shape[1], dtype=pin.dtype, device=pin.device)
        upper, lower = lower[:size, :size], lower[size:]
        pivots, transitions, values = [], [], []
        for move, backward, source in reversed(
            list(zip(moves, self.backward, sources, strict=True))
        ):
            feedback = self.gain @ value
            pivots.append(upper + feedback[:, :size])
            following = torch.linalg.solve_ex(
                pivots[-1], move.addmm(feedback[:, size:], lower, alpha=-1)
            )
            transitions.append(torch.cat([following.result, lower]))
            values.append(value)
            value = source.addmm(backward, value @ transitions[-1])
        if not (torch.linalg.slogdet(torch.stack(pivots)).sign > 0).all():
            return None
        extended = [lower.T]
        for transition in reversed(transitions):
            extended.append(transition @ extended[-1])
        states = torch.stack(extended[1:])
        costates = torch.stack(values[::-1]) @ states
        return (states[:, :size], costates) if costates.isfinite().all() else None


def _with_column(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.cat([matrices, vectors[..., None]], -1)
