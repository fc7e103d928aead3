"""The Stackelberg point of random linear-quadratic games. Set GAMES to try more of them."""

import os

import numpy as np
import pytest

from ..quadratic import Quadratic, controls_of

GAMES = int(os.getenv("GAMES", "0"))
CASES = [(None, seed) for seed in range(GAMES or 20)]
CASES += [("augmented", seed) for seed in range(GAMES)]


@pytest.mark.parametrize(("algorithm", "seed"), CASES)
def test_it_never_stalls(algorithm, seed):
    game = Quadratic.random(seed)
    expected, target = game.binding(game.stackelberg)
    solution = game.solve(algorithm=algorithm, equilibrium="stackelberg", target=target)
    assert (solution.status, solution.algorithm) == ("converged", algorithm or "newton")
    assert np.abs(controls_of(solution) - expected).max() < 1e-5
