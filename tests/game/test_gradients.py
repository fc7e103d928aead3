"""The sweeps against autograd and finite differences, in float64 on a nonlinear model."""

import pytest
import torch

from torch_stackelberg._algorithms.rules import RULES
from torch_stackelberg._algorithms.stackelberg import Anticipation, Preconditioned
from torch_stackelberg._game.agent import Agent
from torch_stackelberg._game.costate_response import anticipated_costates, costate_response
from torch_stackelberg._game.flow import EulerFlow
from torch_stackelberg._game.integrators import ADAPTIVE, FIXED_STEP
from torch_stackelberg._game.modes import Modes
from torch_stackelberg._game.shooting import Shooting
from torch_stackelberg._objective.stacked import Stacked

from .. import games
from ..games import costs, nonlinear_game, rollout

ROLES = ["follower", "leader"]


def autograd_gradient(game, controls, role, steps):
    gradient = torch.func.grad(lambda u: costs(game.start, {**controls, role: u}, steps)[role])
    return game.agents[role].own(gradient(controls[role])) / game.flow.duration


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("stages", [12, 4])
def test_costate_gradient_matches_autograd(role, stages):
    with nonlinear_game(12, stages) as (game, controls):
        path = game.forward(controls)
        assert game.cost(path, role) == pytest.approx(
            costs(game.start, controls, 12)[role].item(), abs=1e-12
        )
        assert (
            game.gradient(path, role) - autograd_gradient(game, controls, role, 12)
        ).abs().max() < 1e-10


def slope_along(path_for, game, controls, direction, step=1e-5):
    above, below = (
        game.cost(path_for(controls["leader"] + s * direction), "leader") for s in (step, -step)
    )
    return (above - below) / (2 * step)


@pytest.mark.parametrize("integrator", [*FIXED_STEP[1:], *ADAPTIVE[3:]])
def test_integrator_gradient_matches_differences(integrator):
    with nonlinear_game(4, 2, integrator) as (game, controls):
        gradient = game.gradient(game.forward(controls), "leader")
        direction = game.agents["leader"].own(torch.randn_like(gradient))
        slope = slope_along(
            lambda u: game.forward({**controls, "leader": u}), game, controls, direction
        )
        assert game.dot(gradient, direction) == pytest.approx(
            slope, rel=1e-8 if integrator in FIXED_STEP else 1e-5
        )


def settled_shot(game, controls, rho, stacked=None):
    """Sweep from wrong boundary values until no gaps are left."""
    modes = Modes.of(game.flow, game.start, 5)
    shooting = Shooting(game, modes, rho * game.state_costs(ROLES)[:, None], stacked)
    starts, offsets = game.start.expand(len(game.slices.mine), -1), None
    for _ in range(2 * game.slices.count + 1):
        shot = shooting.sweep(controls, starts, offsets)
        starts, offsets = shooting.starts(shot.path), shot.offsets
    return shot


@pytest.mark.parametrize("slices", [1, 2, 3, 8])
@pytest.mark.parametrize(("rho", "as_batch"), [(0.0, False), (1.0, True), (7.0, False)])
def test_slice_gradients_equal_the_global_gradient(slices, rho, as_batch):
    with nonlinear_game(slices=slices) as (game, controls):
        field = Stacked(game.flow.field)
        stacked = EulerFlow(field, game.flow.step) if as_batch else None
        shot = settled_shot(game, controls, rho, stacked)
        for role in ROLES:
            assert (
                shot.gradients[role] - autograd_gradient(game, controls, role, 8)
            ).abs().max() < 1e-12


@pytest.mark.parametrize("rho", [0.1, 1.0, 30.0])
def test_the_slice_problem_has_that_gradient_for_any_rho(rho):
    with nonlinear_game(slices=4) as (game, controls):
        shot, h, rows = settled_shot(game, controls, rho / games.ALPHA), game.flow.step, slice(2, 4)
        intermediate_state = -shot.offsets[1, 0] / rho

        def slice_cost(u):
            x = rollout(shot.path.states[2], u + controls["leader"][rows], h)
            running = games.ALPHA * x[:-1].square().sum() + games.BETA * u.square().sum()
            return h / 2 * running + rho / 2 * (x[-1] - intermediate_state).square().sum()

        gradient = (
            game.agents["follower"].own(torch.func.grad(slice_cost)(controls["follower"][rows])) / h
        )
        assert (gradient - shot.gradients["follower"][rows]).abs().max() < 1e-12


@pytest.mark.parametrize(("integrator", "steps"), [("euler", 6), ("euler", 12), ("midpoint", 6)])
def test_stackelberg_gradient_matches_differences_with_saturated_controls(integrator, steps):
    with nonlinear_game(steps, 6, integrator, bound=0.4) as (game, controls):
        leader = Anticipation(game, RULES["augmented"], tol=1e-12)
        leader.start(leader.respond(game.forward(controls)))
        saturated = (leader.path.controls["follower"].abs() == 0.4).sum()
        assert 5 < saturated < game.agents["follower"].mask.sum() * 5
        direction = leader.agent.own(torch.randn_like(leader.gradient))
        slope = slope_along(leader.path_for, game, controls, direction)
        assert game.dot(leader.gradient, direction) == pytest.approx(slope, abs=1e-7)
        assert abs(game.dot(game.gradient(leader.path, "leader"), direction) - slope) > 1e-3


def test_one_sweep_gives_both_costates_with_the_followers_reaction():
    with nonlinear_game() as (game, controls):
        path, w = game.forward(controls), controls["follower"].flip(0)
        p2, p1 = game.costates(path, game.final_costates(path, ROLES), game.state_costs(ROLES))
        expected = torch.stack([p2, p1 + costate_response(game, path, p2, w)])
        assert (anticipated_costates(game, path, w) - expected).abs().max() < 1e-12


def test_the_preconditioner_inverts_the_hessian_of_a_flat_flow():
    class Flat:
        gradient = staticmethod(torch.zeros_like)
        curvature = staticmethod(lambda theta, vectors: torch.zeros_like(vectors))

    with nonlinear_game() as (game, _):
        game.flow, game.agents = EulerFlow(Flat, 0.4), {"follower": Agent(2.0, 0.1)}
        step = torch.randn(8, len(game.start), dtype=torch.float64)
        paths = (game.forward({"follower": u}) for u in (step, 0 * step))
        moved, idle = (game.gradient(path, "follower") for path in paths)
        found = Preconditioned(game, RULES["augmented"], "follower").precondition(moved - idle)
        assert (found - step).abs().max() < 1e-11
