"""Newton's method against the first-order algorithms, SciPy's fits and NIST's."""

import os
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

from benchmarks.solving import fits, nist
from torch_stackelberg import solve
from torch_stackelberg._algorithms.newton.expansion import Expansion

from ..games import objectives
from ..problems import regression
from ..quadratic import Point
from ..zoo import Cube, Net

EQUILIBRIA = ["nash", "stackelberg"]


@pytest.mark.parametrize("equilibrium", EQUILIBRIA)
def test_it_ends_where_algorithm_1_does_on_a_nonlinear_game(equilibrium):
    options = {
        "loss_fn": F.mse_loss, "horizon": 0.6, "steps": 6, "multiplier": 3.0, "beta": 0.8,
        "leader": ["2.*"], "equilibrium": equilibrium, "tol": 1e-9,
    }  # fmt: skip
    newton = solve(*regression(), **options)
    first_order = solve(*regression(), algorithm="augmented", **options)
    assert (newton.status, newton.algorithm) == ("converged", "newton")
    assert newton.iterations < first_order.iterations
    torch.testing.assert_close(newton.trajectory, first_order.trajectory, atol=1e-7, rtol=0)


def check(problem, equilibrium):
    fit = nist.with_solve(problem, equilibrium=equilibrium, max_iterations=40)
    assert fit.status == "converged"
    assert fit.error < 1.5


@pytest.mark.parametrize("equilibrium", EQUILIBRIA)
@pytest.mark.parametrize(
    "name", ["rational 4/4", "3 exponentials", "thermistor", "narrow line on a slope"]
)
def test_badly_conditioned_fits_at_the_defaults(name, equilibrium):
    check(fits.simulated(name), equilibrium)


@pytest.mark.skipif(not os.getenv("NIST_DIR"), reason="NIST_DIR does not name NIST's .dat files")
@pytest.mark.parametrize("equilibrium", EQUILIBRIA)
@pytest.mark.parametrize("name", fits.NIST)
def test_nist_problems_at_the_defaults(name, equilibrium):
    check(fits.nist(Path(os.environ["NIST_DIR"]), name), equilibrium)


def pair_loss(model, batch):
    return F.mse_loss(model(batch[0]), batch[1])


@pytest.mark.parametrize("in_turn", [True, False])
def test_dense_derivatives_match_autograd(in_turn):
    model, (x, y), _ = regression(hidden=2)

    def loss(theta):
        w1, b1, w2, b2 = theta.split([6, 2, 2, 1])
        return ((x @ w1.view(2, 3).T + b1).tanh() @ w2 + b2 - y[:, 0]).square().mean()

    points, directions = torch.randn(2, 3, 11, dtype=torch.float64)
    with objectives(model, pair_loss) as objective:
        expansion = Expansion(objective((x[:5], y[:5]), (x[5:], y[5:])))
        expansion.stacked = None if in_turn else expansion.stacked
        found = expansion.hessians(points, directions[:, None])
    hessian = torch.func.jacrev(torch.func.grad(loss))
    for matrices, point, direction in zip(found, points, directions, strict=True):
        third = torch.func.jacrev(hessian)(point) @ direction
        torch.testing.assert_close(
            matrices, torch.stack([hessian(point), third]), atol=1e-6, rtol=0
        )


@pytest.mark.parametrize(
    ("forward", "is_stacked"),
    [
        (lambda m, x: m.line(x).tanh(), True),
        (lambda m, x: m.line(x).tanh() if m.line.bias > -9 else x[:, :1], False),
        (lambda m, x: Cube.apply(m.line(x)), False),
    ],
    ids=["plain", "branch", "custom function"],
)
def test_a_model_that_cannot_be_batched_is_visited_point_by_point(forward, is_stacked):
    _, train, val = regression()
    model = Net(forward, line=torch.nn.Linear(3, 1).double())
    with objectives(model, pair_loss) as objective:
        assert (Expansion(objective(train)).stacked is not None) == is_stacked
    solution = solve(model, train, val, loss_fn=F.mse_loss, steps=4, multiplier=1.0)
    assert (solution.status, solution.algorithm) == ("converged", "newton")


def sharpening_fit(**options):
    """The curvature of this loss is 1 around the start, and 13 where the leader wants to be."""

    def loss(model, batch):
        theta = model.theta[0]
        return (theta - 2) ** 2 if batch["is_val"] else theta**2 / 2 + theta**4 / 4

    data = [{"is_val": False}], [{"is_val": True}]
    return solve(Point([0.01]), *data, batch_loss=loss, target=1e-4, **options)


def test_the_default_step_is_shortened_where_the_controls_lead_to_a_sharper_loss():
    solution = sharpening_fit()
    assert (solution.status, solution.algorithm, solution.steps) == ("converged", "newton", 32)
    curvature = 1 + 3 * solution.trajectory[:-1].square().max()
    assert curvature * solution.horizon / solution.steps < 2


def test_the_horizon_stays_if_an_argument_depends_on_it():
    assert sharpening_fit(beta=1e4, max_iterations=12).horizon == pytest.approx(32, rel=0.01)
