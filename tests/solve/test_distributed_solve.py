"""`solve` with its slices on real ranks."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn

from benchmarks.common.memory import live_tensor_bytes
from torch_stackelberg import solve

from ..game.test_gradients import ROLES, autograd_gradient, settled_shot
from ..games import nonlinear_game
from ..problems import assert_same, regression, weights_of
from ..processes import on_ranks
from ..quadratic import Point, Quadratic, controls_of


def slice_gradient_error(rank, slices):
    with nonlinear_game(slices=slices, group=dist.group.WORLD) as (game, controls):
        rows = slice(game.slices.rows.start, game.slices.rows.stop)
        shot = settled_shot(game, {role: u[rows] for role, u in controls.items()}, 1.0)
        errors = [
            game.slices.by_stage(shot.gradients[r]) - autograd_gradient(game, controls, r, 8)
            for r in ROLES
        ]
    return torch.stack(errors).abs().max().item()


@pytest.mark.parametrize(("size", "slices"), [(2, 3), (3, 2)])
def test_slice_gradients_equal_the_global_gradient(tmp_path, size, slices):
    assert max(on_ranks(size, tmp_path, slice_gradient_error, slices)) < 1e-12


def solve_quadratic(rank, options):
    game = Quadratic.random(steps=7)
    model = Point(game.start + rank)  # Rank 0's start counts.
    solution = game.solve(model, process_group=dist.group.WORLD, **options)
    return solution.status, weights_of(model), controls_of(solution).tolist(), solution.multiplier


@pytest.mark.parametrize(
    ("size", "slices", "algorithm"),
    [
        (2, None, None),
        (2, 5, "intermediate"),
        (3, 2, "intermediate"),
        (2, 2, "augmented"),
    ],
)
def test_every_rank_reaches_the_closed_form_point(tmp_path, size, slices, algorithm):
    game = Quadratic.random(steps=7)
    expected, target = game.binding(game.nash)
    results = on_ranks(
        size,
        tmp_path,
        solve_quadratic,
        {"slices": slices, "algorithm": algorithm}
        | ({"multiplier": 3.0} if slices == 2 else {"target": target}),
    )
    status, _, controls, multiplier = results[0]
    assert status == "converged"
    assert np.abs(controls - expected).max() < 1e-6
    assert multiplier == pytest.approx(3.0, abs=1e-6)
    assert_same(results, [results[0]] * size)


def history_in_single_precision(rank):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 1))
    x = torch.randn(100, 3)
    y = x[:, :1].sin()
    options = {"steps": 6, "slices": 2, "max_iterations": 12, "process_group": dist.group.WORLD}
    train, val = (x[:50], y[:50] + 0.4), (x[50:], y[50:])
    return solve(model, train, val, loss_fn=F.mse_loss, target=0.05, **options).history


def test_all_ranks_round_alike(tmp_path):
    """With these shapes, the validation loss can depend on the alignment of θ(T) in memory."""
    first, second = on_ranks(2, tmp_path, history_in_single_precision)
    assert first == second != []


def test_the_safeguard_works_over_ranks(tmp_path):
    options = {"slices": 2, "algorithm": "intermediate", "multiplier": 1e12, "leader": None}
    (status, weights, *_), _, _ = on_ranks(3, tmp_path, solve_quadratic, options)
    assert status == "converged"
    assert np.abs(weights.numpy() - Quadratic.random().val_centre).max() < 1e-6


def memory_and_work(rank):
    model, train, val = regression(hidden=100)
    sizes, calls, before = [], [], live_tensor_bytes()

    def loss(output, y):
        calls.append(None)
        return F.mse_loss(output, y)

    def measure(record):
        sizes.append((live_tensor_bytes() - before, len(calls)))

    options = {"horizon": 1.0, "steps": 32, "algorithm": "intermediate", "max_iterations": 3}
    solve(
        model,
        train,
        val,
        loss_fn=loss,
        process_group=dist.group.WORLD,
        callback=measure,
        slices=2,
        integrator="midpoint",
        **options,
    )
    return sizes[-1][0], sizes[-1][1] - sizes[-2][1]


def test_each_of_two_ranks_stores_and_sweeps_about_half(tmp_path):
    ((memory, work),) = on_ranks(1, tmp_path, memory_and_work)
    for own_memory, own_work in on_ranks(2, tmp_path, memory_and_work):
        assert own_memory <= 0.6 * memory
        assert own_work <= 0.6 * work


def fail_on_rank_one(rank, options):
    model, train, val = regression()
    before, calls = weights_of(model), []

    def loss(output, y):
        calls.append(None)
        if rank == 1 and len(calls) == 100:
            raise OSError("the disk is gone")
        return F.mse_loss(output, y)

    with pytest.raises((OSError, RuntimeError, ValueError)) as caught:
        solve(model, train, val, loss_fn=loss, process_group=dist.group.WORLD, **options)
    return str(caught.value), torch.equal(weights_of(model), before)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"algorithm": "intermediate", "horizon": 1.0, "steps": 8}, "the disk is gone"),
        ({"equilibrium": "stackelberg"}, "cannot share"),
    ],
)
def test_an_error_stops_every_rank_with_its_cause(tmp_path, options, cause):
    for message, is_unchanged in on_ranks(2, tmp_path, fail_on_rank_one, options):
        assert cause in message
        assert is_unchanged
