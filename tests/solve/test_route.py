"""Which algorithm `solve` takes where the user has named none."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torch_stackelberg import solve
from torch_stackelberg._algorithms.newton.iteration import Newton

from ..problems import ALGORITHMS, regression
from ..quadratic import Quadratic, controls_of


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_named_algorithm_is_the_one_that_runs(algorithm, monkeypatch):
    monkeypatch.delattr(Newton, "run")
    assert Quadratic.random().solve(algorithm=algorithm, max_iterations=2).algorithm == algorithm


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "newton"),
        ({"equilibrium": "stackelberg"}, "newton"),
        ({"alpha": 0}, "newton"),
        ({"leader": []}, "augmented"),
        ({"bound": 0.5}, "intermediate"),
        ({"control_steps": 4}, "intermediate"),
        ({"integrator": "midpoint", "equilibrium": "stackelberg"}, "augmented"),
    ],
)
def test_few_weights_get_newtons_method_where_it_applies(options, expected):
    assert Quadratic.random().solve(max_iterations=1, **options).algorithm == expected


def test_many_weights_get_a_first_order_method():
    solution = solve(*regression(hidden=30), loss_fn=F.mse_loss, steps=4, max_iterations=1)
    assert solution.algorithm == "intermediate"


def test_algorithm_1_goes_on_where_newtons_method_gives_up(monkeypatch):
    monkeypatch.setattr(Newton, "_step", lambda self, goal: False)
    game = Quadratic.random(steps=6)
    solution = game.solve(multiplier=3.0)
    assert (solution.status, solution.algorithm) == ("converged", "augmented")
    assert np.abs(controls_of(solution) - game.nash(3.0)).max() < 1e-6
    assert [r["iteration"] for r in solution.history] == list(range(1, solution.iterations + 1))


def test_a_loss_with_kinks_is_still_improved():
    model, train, val = regression(hidden=3)
    model[1] = torch.nn.ReLU()
    solution = solve(model, train, val, loss_fn=F.mse_loss, steps=4, max_iterations=2)
    assert solution.status != "diverged"
    assert solution.val_loss < solution.history[0]["val_loss"] / 2
