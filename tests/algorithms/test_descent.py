"""When a descent gives up: in noise, but not on a plateau of the residual."""

import numpy as np

from torch_stackelberg import solve
from torch_stackelberg._algorithms import descent

from ..quadratic import Point, Quadratic, controls_of, quadratic_loss


def test_sound_steps_never_count_as_a_stall(monkeypatch):
    """A constant in Φ hides every gain of the cost, and one idle step would end the run."""
    monkeypatch.setattr(descent, "_PATIENCE", 1)
    game = Quadratic.random(3, size=24, steps=4, horizon=1.0, leader_cost=0.1)
    game.leads[:] = True
    solution = solve(
        Point(game.start), *game.data,
        batch_loss=lambda model, batch: quadratic_loss(model, batch) + 1e12,
        horizon=1.0, steps=4, alpha=0, leader_cost=0.1, multiplier=3.0, algorithm="augmented",
        tol=1e-6,
    )  # fmt: skip
    assert (np.diff([record["residual"] for record in solution.history]) > 0).any()
    assert solution.converged
    assert np.abs(controls_of(solution) - game.nash(3.0)).max() < 1e-2


def test_a_tolerance_beyond_rounding_ends_as_stalled():
    solution = Quadratic.random(steps=4).solve(
        algorithm="augmented", alpha=0, multiplier=3.0, tol=1e-30
    )
    assert solution.status == "stalled"
    assert solution.history[-1]["residual"] < 1e-12
