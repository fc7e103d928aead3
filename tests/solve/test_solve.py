"""`solve` as a user meets it: outcomes, defaults, warm starts and bad input."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

from torch_stackelberg import Status, solve

from ..problems import ALGORITHMS, VAL, assert_same, classifier, loader, regression, weights_of
from ..quadratic import Point, Quadratic


def fit(model=None, train=None, val=None, **options):
    own_model, own_train, own_val = regression()
    given = {"loss_fn": F.mse_loss, "steps": 8} | options
    return solve(
        model or own_model,
        own_train if train is None else train,
        own_val if val is None else val,
        **given,
    )


@pytest.mark.parametrize(
    ("dtype", "algorithm"),
    [
        (torch.float32, None),
        (torch.float64, None),
        (torch.float32, "augmented"),
        (torch.float32, "intermediate"),
    ],
)
def test_defaults_beat_the_uncontrolled_flow(dtype, algorithm):
    model, train, val = regression()
    train, val = ([t.to(dtype) for t in data] for data in (train, val))
    free = fit(regression()[0], leader=[], alpha=0)
    solution = fit(model.to(dtype), train, val, algorithm=algorithm)
    assert free.converged
    assert solution.converged
    assert solution.val_loss < free.val_loss / 2
    assert F.mse_loss(model(val[0]), val[1]).item() == pytest.approx(solution.val_loss, rel=1e-5)


def test_every_form_of_data_gives_the_same_solution():
    _, train, val = regression()
    uneven = [(val[0][:1], val[1][:1]), (val[0][1:], val[1][1:])]
    expected = fit(multiplier=2.0).trajectory
    for data in ((TensorDataset(*train), uneven), (loader(train, 9, shuffle=True), loader(val, 5))):
        torch.testing.assert_close(fit(None, *data, multiplier=2.0).trajectory, expected)


def test_out_of_iterations():
    solution = fit(max_iterations=2)
    assert (solution.status, solution.converged, solution.iterations) == (
        "out_of_iterations",
        False,
        2,
    )


@pytest.mark.parametrize("algorithm", [None, *ALGORITHMS[1:]])
@pytest.mark.parametrize(
    "limits", [{"target": -1.0}, {"target": 1e-3, "bound": 0.01}, {"target": 1e-3, "leader": []}]
)
def test_unreachable_target(limits, algorithm):
    game = Quadratic.random(steps=4)
    solution = game.solve(tol=1e-6, algorithm=algorithm, **limits)
    assert solution.status is Status.TARGET_UNREACHABLE
    assert math.isfinite(solution.multiplier)
    assert solution.trajectory.isfinite().all()


@pytest.mark.parametrize("horizon", [30.0, 1e200])
def test_an_unstable_step_is_reported_and_the_model_kept(horizon):
    game = Quadratic.random(horizon=horizon)
    model = Point(game.start)
    solution = game.solve(model)
    assert solution.status is Status.DIVERGED
    assert "more steps" in solution.message
    assert model.theta.tolist() == game.start.tolist()
    assert solution.trajectory.isfinite().all()
    assert math.isfinite(solution.val_loss)


def test_default_steps_follow_the_curvature():
    game = Quadratic.random(horizon=40.0, steps=None)
    largest = torch.linalg.eigvalsh(torch.tensor(game.train_hessian)).max().item()
    assert game.solve(max_iterations=1).steps == math.ceil(40 * largest)
    assert game.solve(max_iterations=1, horizon=None).horizon == pytest.approx(32 / largest)


def test_the_default_step_is_shortened_when_the_loss_sharpens():
    def loss(model, batch):  # Flat at the start, and sharp at its minimum.
        return torch.sqrt(0.01 + (model.theta - 1).square()).sum()

    solution = solve(Point([0.0]), [{}], [{}], batch_loss=loss, leader=[], alpha=0)
    assert solution.converged
    assert solution.horizon / solution.steps * 10 <= 1.5
    assert solution.trajectory[-1].item() == pytest.approx(1, abs=0.01)


def test_warm_start_continues():
    model = regression()[0]
    cold = fit(model, target=0.1)
    again = fit(model, target=0.1, warm_start=cold, steps=None)
    assert again.converged
    assert again.iterations <= 2 < cold.iterations
    torch.testing.assert_close(again.trajectory, cold.trajectory, atol=1e-5, rtol=0)
    finer = {"target": 0.1, "steps": 16, "horizon": cold.horizon}
    assert fit(model, warm_start=cold, **finer).history[0]["residual"] < 0.5


def test_callback_sees_each_iteration_and_can_stop():
    seen = []
    solution = fit(callback=lambda record: seen.append(record) or len(seen) == 3)
    assert solution.status is Status.STOPPED
    assert seen == solution.history
    assert [record["iteration"] for record in seen] == [1, 2, 3]


def test_progress_bar(capsys):
    fit(progress=True)
    assert "solve: converged" in capsys.readouterr().err


def test_plot_shows_the_solution():
    solution = fit()
    convergence, trajectory, leader, follower = solution.plot().axes
    assert len(convergence.lines[0].get_ydata()) == solution.iterations
    assert len(trajectory.lines) == len(leader.patches) == len(follower.patches) == 8


def test_modes_statistics_and_random_state_survive():
    model = classifier(noisy=True)
    model[0].bias.requires_grad_(False)
    frozen, buffers, random = (
        model[0].bias.clone(),
        [b.clone() for b in model.buffers()],
        torch.get_rng_state(),
    )
    solution = solve(model, VAL, VAL, loss_fn=F.cross_entropy, steps=4, max_iterations=3)
    assert solution.iterations == 3
    assert model.training
    assert_same(
        [model[0].bias, list(model.buffers()), torch.get_rng_state()], [frozen, buffers, random]
    )


def test_a_problem_that_cannot_fit_is_refused_with_the_way_out():
    data = (torch.randn(4, 1000), torch.randn(4, 1000))
    with pytest.raises(MemoryError, match="GiB.*control_steps="):
        solve(nn.Linear(1000, 1000), data, data, loss_fn=F.mse_loss, horizon=1.0, steps=10**6)


NOT_FINITE = (torch.full((2, 3), math.nan).double(), torch.zeros(2, 1).double())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train": []}, "train_data is empty"),
        ({"val": (torch.empty(0, 3), torch.empty(0, 1))}, "val_data is empty"),
        ({"val": iter([])}, "one-shot iterator"),
        ({"val": NOT_FINITE}, "validation loss is not finite"),
        ({"train": NOT_FINITE}, "training loss is not finite"),
        ({"loss_fn": nn.MSELoss(reduction="none")}, "must be a scalar"),
        ({"loss_fn": None}, "exactly one of loss_fn"),
        ({"leader": ["head.*"]}, "matches no parameter"),
        ({"leader": {"0.bias": torch.ones(2)}}, "mask of shape"),
        ({"horizon": 0}, "horizon=0"),
        ({"steps": 2.5}, "steps=2.5"),
        ({"control_steps": 3}, "does not divide"),
        ({"alpha": -1}, "alpha=-1"),
        ({"target": math.nan}, "target=nan"),
        ({"algorithm": "newton"}, "Choose one of"),
        ({"integrator": "scipy_solver"}, "Choose one of"),
        ({"equilibrium": "stackelberg", "algorithm": "intermediate"}, "cannot share"),
        ({"warm_start": 3}, "result of solve"),
        ({"process_group": "world"}, "not a process group"),
    ],
)
def test_bad_input_is_refused_and_the_weights_kept(options, message):
    model = regression()[0]
    before = weights_of(model)
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, **options)
    assert torch.equal(weights_of(model), before)
