"""A lone agent on a fine grid, by way of coarser ones."""

import numpy as np
import pytest
import torch.nn.functional as F

from torch_stackelberg import solve
from torch_stackelberg._solve import route

from ..problems import regression
from ..quadratic import Quadratic, controls_of


def lone_leader(steps=64):
    game = Quadratic.random(steps=steps)
    game.leads[:] = True
    return game


def test_it_reaches_the_closed_form_and_the_multiplier():
    game = lone_leader(67)  # No coarse grid divides it.
    expected, target = game.binding(game.nash)
    solution = game.solve(algorithm="augmented", target=target, tol=1e-6)
    assert solution.converged
    assert np.abs(controls_of(solution) - expected).max() < 1e-3
    assert solution.multiplier == pytest.approx(3.0, abs=1e-3)


def test_it_saves_passes_and_keeps_the_meaning_of_tol(monkeypatch):
    def solved():
        passes = []
        solution = solve(
            *regression(), loss_fn=lambda *pair: passes.append(None) or F.mse_loss(*pair),
            horizon=1.0, steps=128, alpha=0, leader_cost=0.2, multiplier=10.0, tol=1e-3,
            algorithm="augmented",
        )  # fmt: skip
        assert solution.converged
        return solution, len(passes)

    nested, few = solved()
    monkeypatch.setattr(route, "coarse_grids", lambda game, path: [])
    plain, many = solved()
    assert few < 0.8 * many
    assert nested.history[0] == plain.history[0]
    assert nested.val_loss == pytest.approx(plain.val_loss, rel=0.02)


@pytest.mark.parametrize("iterations", [1, 2])
def test_a_run_that_ends_on_a_coarse_grid_returns_the_fine_flow(iterations):
    game = lone_leader()
    solution = game.solve(algorithm="augmented", multiplier=3.0, max_iterations=iterations)
    assert (solution.status, solution.iterations) == ("out_of_iterations", iterations)
    assert np.abs(solution.trajectory.numpy() - game.rollout(controls_of(solution))).max() < 1e-12
    assert solution.leader_control.any() == (iterations > 1)


def test_an_unreachable_target_is_judged_on_the_fine_grid():
    solution = lone_leader().solve(target=1e-3, bound=0.01, tol=1e-6)
    assert solution.status == "target_unreachable"
    assert solution.history[-1]["val_loss"] == solution.val_loss
