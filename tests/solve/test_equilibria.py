"""`solve` against closed forms and SciPy."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import linalg, optimize

from torch_stackelberg import ExactPlan, StackelbergOptimizer, Status, solve

from ..problems import ALGORITHMS, regression, weights_of
from ..quadratic import Point, Quadratic, controls_of, quadratic_loss


@pytest.mark.parametrize(("seed", "algorithm"), list(enumerate([*ALGORITHMS, None])))
def test_nash_point_and_multiplier_with_a_binding_target(algorithm, seed):
    game = Quadratic.random(seed, steps=6)
    expected, target = game.binding(game.nash)
    model = Point(game.start)
    solution = game.solve(model, algorithm=algorithm, target=target)
    assert solution.converged
    assert np.abs(controls_of(solution) - expected).max() < 1e-6
    assert solution.multiplier == pytest.approx(3.0, abs=1e-6)
    assert solution.val_loss <= target
    assert np.abs(weights_of(model).numpy() - game.rollout(expected)[-1]).max() < 1e-6


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_binding_bound_matches_scipy(algorithm):
    game = Quadratic.random()
    expected = game.bounded_nash(3.0, 0.8)
    assert 0.1 < np.mean(np.isclose(np.abs(expected), 0.8)) < 0.9
    solution = game.solve(algorithm=algorithm, multiplier=3.0, bound=0.8)
    assert solution.converged
    assert np.abs(controls_of(solution) - expected).max() < 1e-6


def test_leader_alone_with_a_bound_matches_scipy():
    game = Quadratic.random()
    game.leads[:] = True
    (hessian, slope), _, _ = game.systems(3.0)
    root = np.linalg.cholesky(hessian)
    expected = optimize.lsq_linear(
        root.T, -np.linalg.solve(root, slope), (-1, 1), "bvls", tol=1e-14
    ).x
    assert np.abs(controls_of(game.solve(multiplier=3.0, bound=1.0)) - expected).max() < 1e-6


def test_a_slack_target_has_no_multiplier():
    game = Quadratic.random()
    expected = game.nash(0.0)
    solution = game.solve(target=2 * game.val_loss(expected), multiplier=5.0)
    assert solution.multiplier == 0
    assert np.abs(controls_of(solution) - expected).max() < 1e-6


@pytest.mark.parametrize(
    ("seed", "algorithm"), [(1, None), (3, None), (3, "gradient"), (3, "augmented")]
)
def test_stackelberg_point_costs_the_leader_less(algorithm, seed):
    game = Quadratic.random(seed)
    expected, target = game.binding(game.stackelberg)
    solution = game.solve(algorithm=algorithm, equilibrium="stackelberg", target=target)
    assert solution.converged
    assert np.abs(controls_of(solution) - expected).max() < 1e-6
    assert solution.multiplier == pytest.approx(3.0, abs=1e-6)
    at_target = optimize.brentq(lambda m: game.val_loss(game.nash(m)) - target, 0.01, 100)
    assert game.leader_running_cost(expected) < game.leader_running_cost(game.nash(at_target))


@pytest.mark.parametrize("algorithm", [None, "augmented"])
def test_stackelberg_converges_on_a_tightly_coupled_game(algorithm):
    v, ones = np.array([0.1, 1.0]), np.ones(2)
    hessian, leads = np.array([[1, 0.5], [0.5, 0.3]]), np.array([True, False])
    game = Quadratic(
        hessian, ones, np.outer(v, v), ones, 0 * ones, leads, 2.0, 16, 1.0, 0.005, 0.01
    )
    solution = game.solve(
        algorithm=algorithm, equilibrium="stackelberg", multiplier=1000.0, tol=1e-10
    )
    assert (solution.status, solution.algorithm) == ("converged", algorithm or "newton")
    assert np.abs(controls_of(solution) - game.stackelberg(1000.0)).max() < 1e-6


@pytest.mark.parametrize(
    ("algorithm", "goal"),
    [*((name, {"multiplier": 3.0}) for name in ALGORITHMS), ("intermediate", {"target": 0.12})],
)
def test_steps_of_an_exact_plan_end_where_solve_does(algorithm, goal):
    shared = {
        "loss_fn": F.mse_loss,
        "alpha": 0.5,
        "beta": 0.8,
        "leader": ["2.*"],
        "algorithm": algorithm,
    }
    solved, train, val = regression()
    solution = solve(
        solved, train, val, horizon=1.0, steps=10, leader_cost=0.1, tol=1e-9, **shared, **goal
    )
    assert solution.converged
    assert solution.multiplier > 0

    model, _, _ = regression()
    plan = ExactPlan(multiplier=goal.get("multiplier"), leader_cost=0.1, tol=1e-9)
    optimizer = StackelbergOptimizer(
        model,
        train,
        val,
        total_steps=10,
        slices=10,
        lr=0.1,
        target=goal.get("target"),
        plan=plan,
        **shared,
    )
    for step in range(1, 11):
        optimizer.zero_grad()
        F.mse_loss(model(train[0]), train[1]).backward()
        optimizer.step()
        assert (weights_of(model) - solution.trajectory[step]).abs().max() < 1e-7
    assert optimizer.report().val_loss == pytest.approx(solution.val_loss)


def exact_end(game, velocity):
    """θ(T) of the continuous flow under a piecewise-constant velocity."""
    theta, decay = game.start, linalg.expm(-game.train_hessian * game.horizon / len(velocity))
    for v in velocity:
        rest = game.train_centre + np.linalg.solve(game.train_hessian, v)
        theta = rest + decay @ (theta - rest)
    return theta


def integration_error(integrator, steps, **options):
    game = Quadratic.random(steps=steps)
    solution = game.solve(
        integrator=integrator, control_steps=4, multiplier=3.0, max_iterations=2, **options
    )
    velocity = controls_of(solution).reshape(4, -1)
    assert np.abs(np.diff(velocity, axis=0)).max() > 0.1  # The control really jumps.
    return np.abs(solution.trajectory[-1].numpy() - exact_end(game, velocity)).max()


@pytest.mark.parametrize(
    ("integrator", "order"), [("euler", 1), ("midpoint", 2), ("heun2", 2), ("heun3", 3), ("rk4", 4)]
)
def test_fixed_step_integrators_have_their_order(integrator, order):
    coarse, fine = (integration_error(integrator, steps) for steps in (24, 48))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("integrator", ["adaptive_heun", "fehlberg2", "bosh3", "dopri5", "dopri8"])
def test_adaptive_integrators_honour_the_jumps(integrator):
    assert integration_error(integrator, 4, tol=1e-2) < 2e-2 < integration_error("euler", 4)


def test_an_adaptive_integrator_shortens_an_unstable_step():
    game = Quadratic.random(steps=2, horizon=10.0)
    assert game.solve(multiplier=1.0).status is Status.DIVERGED
    solution = game.solve(multiplier=1.0, integrator="dopri5", tol=1e-4, max_iterations=2)
    end = exact_end(game, controls_of(solution).reshape(2, -1))
    assert np.abs(solution.trajectory[-1].numpy() - end).max() < 1e-4


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_the_scale_of_the_loss_does_not_matter(scale):
    game, ends = Quadratic.random(), []
    for factor in (1.0, scale):
        solution = solve(
            Point(game.start),
            *game.data,
            batch_loss=lambda model, batch, factor=factor: factor * quadratic_loss(model, batch),
            target=factor * 0.01,
        )
        assert solution.converged
        ends.append(solution.trajectory[-1])
    torch.testing.assert_close(*ends, atol=1e-4, rtol=0)


def test_a_huge_multiplier_reaches_the_validation_optimum():
    game = Quadratic.random()
    solution = game.solve(leader=None, multiplier=1e12)
    assert solution.converged
    assert np.abs(solution.trajectory[-1].numpy() - game.val_centre).max() < 1e-6
