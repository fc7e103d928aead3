"""A linear-quadratic game, with its equilibria from dense linear algebra and SciPy."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize
from torch import nn

from torch_stackelberg import solve


class Point(nn.Module):
    def __init__(self, start):
        super().__init__()
        self.theta = nn.Parameter(torch.tensor(start, dtype=torch.float64))


def quadratic_loss(model, batch):
    error = model.theta - batch["centre"][0]
    return error @ batch["hessian"][0] @ error / 2


def quadratic_data(hessian, centre):
    return [{"hessian": torch.tensor(hessian)[None], "centre": torch.tensor(centre)[None]}]


@dataclass
class Quadratic:
    train_hessian: np.ndarray
    train_centre: np.ndarray
    val_hessian: np.ndarray
    val_centre: np.ndarray
    start: np.ndarray
    leads: np.ndarray
    horizon: float = 1.5
    steps: int = 12
    alpha: float = 0.7
    beta: float = 0.2
    leader_cost: float = 0.05

    @classmethod
    def random(cls, seed=0, size=4, **changes):
        rng = np.random.default_rng(seed)
        train, val = (a @ a.T / size + 0.1 * np.eye(size) for a in rng.normal(size=(2, size, size)))
        centre, val_centre, start = rng.normal(size=(3, size))
        return cls(
            train, centre, val, val_centre + 1, start, np.arange(size) < size // 2, **changes
        )

    @property
    def data(self):
        return (
            quadratic_data(self.train_hessian, self.train_centre),
            quadratic_data(self.val_hessian, self.val_centre),
        )

    def solve(self, model=None, **options):
        names = ("horizon", "steps", "alpha", "beta", "leader_cost")
        given = {name: getattr(self, name) for name in names}
        given |= {"leader": {"theta": torch.tensor(self.leads)}, "tol": 1e-9}
        model = model or Point(self.start)
        return solve(model, *self.data, batch_loss=quadratic_loss, **given | options)

    def rollout(self, u):
        h, states = self.horizon / self.steps, [self.start]
        for row in u.reshape(self.steps, -1):
            theta = states[-1]
            states.append(theta + h * (row - self.train_hessian @ (theta - self.train_centre)))
        return np.array(states)

    def val_loss(self, u):
        error = self.rollout(u)[-1] - self.val_centre
        return error @ self.val_hessian @ error / 2

    def leader_running_cost(self, u):
        effort = np.sum(u.reshape(self.steps, -1)[:, self.leads] ** 2)
        energy = np.sum(self.rollout(u)[:-1] ** 2)
        return self.horizon / self.steps * (energy + self.leader_cost * effort) / 2

    def systems(self, multiplier):
        """(A, b) for each agent, such that its gradient with respect to all controls is A u + b."""
        size, h = self.steps * len(self.start), self.horizon / self.steps
        free = self.rollout(np.zeros(size))
        effect = np.stack([self.rollout(unit) - free for unit in np.eye(size)], axis=-1)
        running, final = effect[:-1].reshape(size, size), effect[-1]
        energy, slope = running.T @ running, running.T @ free[:-1].ravel()
        pull = multiplier / h * final.T @ self.val_hessian
        leads = np.tile(self.leads, self.steps)
        leader = energy + self.leader_cost * np.diag(leads) + pull @ final
        follower = self.alpha * energy + self.beta * np.diag(~leads)
        return (
            (leader, slope + pull @ (free[-1] - self.val_centre)),
            (follower, self.alpha * slope),
            leads,
        )

    def nash(self, multiplier):
        (a1, b1), (a2, b2), leads = self.systems(multiplier)
        return np.linalg.solve(np.where(leads[:, None], a1, a2), -np.where(leads, b1, b2))

    def stackelberg(self, multiplier):
        (a1, b1), (a2, b2), leads = self.systems(multiplier)
        inverse = np.linalg.inv(a2[~leads][:, ~leads])
        response, offset = np.eye(len(leads))[:, leads], np.zeros(len(leads))
        response[~leads], offset[~leads] = -inverse @ a2[~leads][:, leads], -inverse @ b2[~leads]
        reduced = np.linalg.solve(response.T @ a1 @ response, -response.T @ (a1 @ offset + b1))
        return response @ reduced + offset

    def bounded_nash(self, multiplier, bound):
        """Best responses in turn, each by SciPy's bounded least squares."""
        leader, follower, leads = self.systems(multiplier)
        u = np.zeros(len(leads))
        for _ in range(200):
            for (a, b), own in ((follower, ~leads), (leader, leads)):
                root = np.linalg.cholesky(a[own][:, own])
                wanted = -np.linalg.solve(root, a[own][:, ~own] @ u[~own] + b[own])
                u[own] = optimize.lsq_linear(root.T, wanted, (-bound, bound), "bvls", tol=1e-14).x
        return u

    def binding(self, equilibrium, multiplier=3.0):
        """Controls, and the target for which `multiplier` is the true one."""
        u = equilibrium(multiplier)
        return u, float(self.val_loss(u))


def controls_of(solution):
    return (solution.leader_control + solution.follower_control).numpy().ravel()
