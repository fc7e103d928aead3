"""The core's game on a small nonlinear model, and a slow twin of it that uses autograd alone."""

from contextlib import contextmanager

import torch
import torch.nn.functional as F

from torch_stackelberg._data.batches import Batch
from torch_stackelberg._game.agent import Agent
from torch_stackelberg._game.constraint import Constraint
from torch_stackelberg._game.game import Game
from torch_stackelberg._game.slices import Slices
from torch_stackelberg._model.evaluator import Evaluator
from torch_stackelberg._model.isolated import IsolatedModel
from torch_stackelberg._model.parameters import Parameters
from torch_stackelberg._model.user_loss import PairLoss
from torch_stackelberg._objective.objective import Objective
from torch_stackelberg._ranks.group import Ranks
from torch_stackelberg._solve.grid import Grid

from .problems import regression

HORIZON, ALPHA, BETA, EPSILON, MULTIPLIER = 1.2, 0.7, 0.3, 0.05, 2.5


@contextmanager
def objectives(model, loss):
    """Yields a function that gives the model's mean loss on some batches as an `Objective`."""
    isolated = IsolatedModel(model)
    weights = Parameters([p for p in model.parameters() if p.requires_grad])
    evaluator, start = Evaluator(isolated, loss), weights.read()
    with isolated.isolated(), weights.replaced_by(weights.tensors):
        yield lambda *batches: Objective(
            evaluator, weights, start, [Batch.of(b, 0) for b in batches]
        )


@contextmanager
def nonlinear_game(steps=8, stages=None, integrator="euler", slices=1, bound=None, group=None):
    """Yields the game and random controls, of which the game holds this rank's rows."""
    model, train, val = regression()
    weights = Parameters(list(model.parameters()))
    leads = torch.arange(len(weights)) % 2 == 0
    agents = {
        "follower": Agent(ALPHA, BETA, ~leads, bound),
        "leader": Agent(1, EPSILON, leads, bound),
    }
    grid = Grid(HORIZON, steps, stages or steps)
    controls = {
        role: a.clip(a.own(0.3 * torch.randn(grid.stages, len(weights), dtype=torch.float64)))
        for role, a in agents.items()
    }
    with objectives(model, PairLoss(F.mse_loss)) as objective:
        field, validation = (objective(data) for data in (train, val))
        cut = Slices(grid.stages, slices, Ranks(group))
        flow = grid.flow(field, integrator, 1e-8)
        yield Game(flow, field.start, agents, validation, Constraint(MULTIPLIER), cut), controls


def _loss(theta, data):
    w1, b1, w2, b2 = theta.split([15, 5, 5, 1])
    return ((data[0] @ w1.view(5, 3).T + b1).tanh() @ w2 + b2 - data[1][:, 0]).square().mean()


_, _TRAIN, _VAL = regression()


def rollout(start, velocity, step):
    """Euler's states under one velocity per step, differentiably."""
    states = [start]
    for v in velocity:
        states.append(states[-1] + step * (v - torch.func.grad(_loss)(states[-1], _TRAIN)))
    return torch.stack(states)


def costs(start, controls, steps):
    """J2, and J1 + λΦ."""
    u2, u1 = (
        controls[role].repeat_interleave(steps // len(controls[role]), 0)
        for role in ("follower", "leader")
    )
    h = HORIZON / steps
    states = rollout(start, u1 + u2, h)
    energy = h / 2 * states[:-1].square().sum()
    return {
        "follower": ALPHA * energy + h * BETA / 2 * u2.square().sum(),
        "leader": energy
        + h * EPSILON / 2 * u1.square().sum()
        + MULTIPLIER * _loss(states[-1], _VAL),
    }
