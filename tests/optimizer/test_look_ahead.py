"""A look-ahead against the closed form of a linear-quadratic game over its window."""

import gc
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

from torch_stackelberg import StackelbergOptimizer
from torch_stackelberg._algorithms.rules import RULES, step_all
from torch_stackelberg._optimizer import look_ahead
from torch_stackelberg._optimizer.window import Window

from ..problems import ALGORITHMS, classifier, stackelberg, train
from ..processes import on_ranks
from ..quadratic import Point, Quadratic, quadratic_loss

GAME, RATE, DECAY, SLICES = Quadratic.random(), 0.2, 0.5, 4
PUSH = np.array([0.3, -0.7, 0.0, 0.0])  # −λ∇Φ on the leader's coordinates


@mock.patch.dict(look_ahead._STIFFNESS, follower=0.5)  # Longer steps converge sooner.
def converged(rank, algorithm):
    """Both controls after many iterations on one window, and the gradients that one took."""
    model, calls = Point(GAME.start.tolist()), []

    def loss(model, batch):
        calls.append(torch.is_grad_enabled())
        return quadratic_loss(model, batch)

    optimizer = StackelbergOptimizer(
        model,
        *GAME.data,
        batch_loss=loss,
        lr=RATE,
        target=1e6,
        leader={"theta": torch.tensor(GAME.leads)},
        algorithm=algorithm,
        slices=SLICES,
        plan_every=1,
        process_group=dist.group.WORLD if dist.is_initialized() else None,
    )
    planner, push = optimizer._planner, {model.theta: torch.tensor(PUSH)[None]}
    planner.progress.follower.decays = [DECAY]
    with planner.model.isolated():
        window = look_ahead.LookAhead(
            planner.train, optimizer.state, planner.settings, planner.progress, push
        )
        controls, boundaries = (
            window.first_controls(),
            [window.game.start.expand(len(window.game.slices.mine), -1)],
        )
        calls.clear()
        window.iterate(controls)
        gradients = sum(calls)
        for _ in range(25):
            if algorithm == "intermediate":  # Its boundaries have to converge with the controls.
                shot = window.shooting().sweep(controls, *boundaries)
                boundaries = window.shooting().starts(shot.path), shot.offsets
                controls = step_all(
                    window.game, RULES[algorithm], controls, shot.gradients, look_ahead._STIFFNESS
                )
            else:
                controls = window.iterate(controls)
        rows = {role: window.as_rows(role, u)[model.theta].numpy() for role, u in controls.items()}
    return rows, gradients


def closed_form(step):
    """θ ← θ + step (u1 + u2 − ∇J0). Each control is minus its costate, which shrinks by I − step H
    for each step back from the end. There it is λ∇Φ for the leader, and k θ(T) for the follower.
    """
    shrink, k = np.eye(4) - step * GAME.train_hessian, -np.expm1(-DECAY * RATE) / RATE
    back = [np.linalg.matrix_power(shrink, SLICES - 1 - j) for j in range(SLICES)]
    leader = np.array([GAME.leads * (matrix @ PUSH) for matrix in back])
    follows = np.diag(~GAME.leads)
    free = GAME.train_centre + back[0] @ shrink @ (GAME.start - GAME.train_centre)
    free += step * sum(matrix @ u for matrix, u in zip(back, leader, strict=True))
    end = np.linalg.solve(np.eye(4) + step * k * sum(m @ follows @ m for m in back), free)
    return {"leader": leader, "follower": np.array([-k * follows @ m @ end for m in back])}


def assert_right(rows, algorithm):
    expected = closed_form(RATE / (SLICES - 1) if algorithm == "intermediate" else RATE)
    for role in ("leader", "follower"):
        np.testing.assert_allclose(rows[role], expected[role], atol=1e-6)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_iterated_to_convergence_it_solves_the_game_of_its_window(algorithm):
    assert_right(converged(0, algorithm)[0], algorithm)


def all_algorithms(rank):
    return {algorithm: converged(rank, algorithm) for algorithm in ALGORITHMS}


def test_two_ranks_find_the_same_and_share_the_slices_of_algorithm_2(tmp_path):
    results = on_ranks(2, tmp_path, all_algorithms)
    for found in results:
        for algorithm, (rows, _) in found.items():
            assert_right(rows, algorithm)
    first, second = (found["intermediate"][1] for found in results)
    assert first + second == converged(0, "intermediate")[1]
    assert min(first, second) >= max(first, second) / 2


def test_a_look_ahead_that_cannot_fit_is_refused_at_the_start(monkeypatch):
    monkeypatch.setattr(look_ahead, "free_bytes", lambda device: 1000)
    with pytest.raises(MemoryError, match=r"16 copies .* leave out plan_every"):
        stackelberg(classifier(), algorithm="intermediate")
    assert stackelberg(classifier(), plan_every=None).report().step == 0


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_its_memory_is_freed_without_the_garbage_collector(algorithm):
    model, windows = classifier(), []

    def window(*arguments):
        windows.append(weakref.ref(made := Window(*arguments)))
        return made

    optimizer = stackelberg(model, algorithm=algorithm, target=0.5, plan_every=1)
    gc.disable()
    try:
        with mock.patch.object(look_ahead, "Window", window):
            train(model, optimizer, 4)
        assert [reference() for reference in windows] == [None] * 3
    finally:
        gc.enable()
