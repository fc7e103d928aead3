"""Continuing from an earlier solution."""

import torch
from torch import Tensor

from .._game.agent import Controls
from .._game.game import Game
from .._model.parameters import Parameters
from .solution import Solution


def starting_weights(earlier: Solution, weights: Parameters) -> Tensor:
    """θ(0): the model's weights, or the earlier θ(0) if the model still holds the earlier θ(T)."""
    if not isinstance(earlier, Solution):
        raise TypeError(f"warm_start is a {type(earlier).__name__}. Pass a result of solve().")
    if earlier.trajectory.shape[1] != len(weights):
        raise ValueError(
            f"warm_start has {earlier.trajectory.shape[1]} weights, but the model has "
            f"{len(weights)} trainable ones. Pass a solution for this model."
        )
    theta = weights.read()
    first, last = earlier.trajectory[[0, -1]].to(theta)
    left_there = weights.flatten(weights.like_parameters(last))
    return first if torch.equal(theta, left_there) else theta


def starting_controls(earlier: Solution, game: Game) -> Controls:
    """The earlier controls, stretched over the new stages and made admissible."""
    middles = (torch.tensor(game.slices.rows, device="cpu") + 0.5) / game.slices.stages
    rows = (middles * len(earlier.leader_control)).long()
    return {
        role: agent.clip(agent.own(getattr(earlier, f"{role}_control")[rows].to(game.start)))
        for role, agent in game.agents.items()
    }
