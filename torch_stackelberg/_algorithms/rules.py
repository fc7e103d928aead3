"""One agent's update under each algorithm, and the backtracking that sizes it.

Both rules take the *stiffness* of the agent's cost: its curvature in u beyond the term ε/2 |u|².
For the follower, ε stands for β.
"""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .._game.agent import Agent, Controls
from .._game.game import Game, Path

Rule = Callable[[Agent, Tensor, Tensor, float | Tensor], Tensor]


def gradient_rule(agent: Agent, u: Tensor, g: Tensor, stiffness: float | Tensor) -> Tensor:
    """Algorithm O: u ← clip(u − g/(ε + γ)), with γ = stiffness."""
    return agent.clip(u - g / (agent.control_cost + stiffness))


def augmented_rule(agent: Agent, u: Tensor, g: Tensor, stiffness: float | Tensor) -> Tensor:
    """Algorithm 1: u ← clip((γ u − p)/(ε + γ)), with γ = stiffness.

    That is the v which minimises the augmented Hamiltonian p·v + ε/2 |v|² + γ/2 |v − u|².
    """
    minus_p = (agent.control_cost * u).sub_(g)
    pulled = minus_p.addcmul_(u, torch.as_tensor(stiffness, dtype=u.dtype, device=u.device))
    return agent.clip(pulled.div_(agent.control_cost + stiffness))


# Algorithm 2 takes Algorithm 1's step on each slice's own problem.
RULES: dict[str, Rule] = {
    "gradient": gradient_rule,
    "augmented": augmented_rule,
    "intermediate": augmented_rule,
}


def step_all(
    game: Game, rule: Rule, controls: Controls, gradients: Controls, stiffness: Mapping[str, float]
) -> Controls:
    """Every agent's step, from gradients that were all taken at the same controls."""
    return {
        role: rule(agent, controls[role], gradients[role], stiffness[role])
        for role, agent in game.agents.items()
    }


def running_stiffness(game: Game, role: str) -> float:
    """The stiffness of a/2 ∫|θ|² along a direction in which the training loss is flat."""
    return game.agents[role].state_cost * (2 * game.horizon / math.pi) ** 2


def backtrack(game: Game, rule: Rule, path: Path, role: str, g: Tensor) -> float:
    """A stiffness with which `rule` lowers the agent's true cost."""
    agent, u, cost = game.agents[role], path.controls[role], game.cost(path, role)
    stiffness = running_stiffness(game, role)
    for _ in range(30):
        trial = rule(agent, u, g, stiffness)
        slope = game.dot(g, trial - u)
        if not -slope > 100 * torch.finfo(g.dtype).eps * abs(cost):
            break  # Rounding would hide the change.
        rise = game.cost(game.forward({**path.controls, role: trial}), role) - cost
        met = 2 * (rise - slope) / game.dot(trial - u, trial - u) - agent.control_cost
        if met <= stiffness:
            return max(min(2 * met, stiffness), stiffness / 10)
        if met <= 4 * stiffness:
            return 1.25 * met
        stiffness = min(1.25 * met, 100 * (stiffness + agent.control_cost))
    return stiffness
