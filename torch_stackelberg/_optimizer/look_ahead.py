"""One iteration of the game over a short window that starts at the present weights."""

import math

import torch
from torch import Tensor

from .._algorithms.rules import RULES, running_stiffness
from .._game.agent import FOLLOWER, LEADER, Agent, Controls
from .._game.constraint import Constraint
from .._game.flow import EulerFlow, Field
from .._game.game import Game, Validation
from .._game.modes import Modes
from .._game.shooting import Shooting
from .._game.slices import Slices
from .._game.still import StillGame
from .._memory import free_bytes
from .._objective.graph import plain_attention
from .._objective.sandbox import Sandbox
from .._objective.weights import Weights, rms
from .._ranks import Ranks
from .problem import Problem, Settings

_RENEWAL = 0.25  # The share of the follower's costate that one plan replaces
_BATCH_SHARE, _BATCH_RANGE = 4, (8, 64)  # Curvature needs several times the memory of a step.


def window_steps(settings: Settings) -> int:
    """One step per slice, but at least the two that it takes for curvature to matter."""
    return max(settings.slices, 2)


def has_room(problem: Problem, settings: Settings, weights: Weights, agents: int) -> bool:
    """Whether every rank can hold the sweeps; the count of copies is a fit to measured peaks."""
    copies = 6 + 2 * agents + (2 + 3 * agents) * window_steps(settings)
    needed = copies * len(weights) * weights.dtype.itemsize
    return problem.ranks.total(needed > free_bytes(weights.device))[0] == 0


def window_game(
    problem: Problem,
    settings: Settings,
    box: Sandbox,
    validation: Validation,
    stored: Controls,
    step: float,
    metric: Tensor,
    first_draw: int,
) -> Game:
    """The game of the agents in `stored`, with λ = ε = 1: the leader's control is linear in λ/ε.

    The follower's horizon is far longer than the window. Its costate at the window's end is taken
    from its stored control, and its running weight is such that u2 = −(α/β) θ in flat directions.
    """
    ranks, weights, steps = problem.ranks, box.weights, window_steps(settings)
    substeps, by_slices = steps // settings.slices, settings.algorithm == "intermediate"
    size = min(max(problem.batch_size // _BATCH_SHARE, _BATCH_RANGE[0]), _BATCH_RANGE[1])
    if by_slices:  # The slices' effects on the costate add up, and must not overshoot together.
        step /= steps - 1
    fields: dict[int, Field] = {}

    def field_at(j: int) -> Field:
        if j not in fields:
            loss = problem.train_loss(
                box, first_draw + j, min(size, problem.batch_size), training=True
            )
            fields[j] = loss.objective if by_slices else loss
        return fields[j]

    agents = {}
    if FOLLOWER in stored:
        time_to_go = step * (steps - (substeps + 1) / 2)
        bound = box.theta.abs().mul_(settings.alpha / settings.beta)
        for piece in bound.split(weights.sizes):
            piece += rms(piece)
        agents[FOLLOWER] = Agent(
            weight=_RENEWAL * settings.alpha / time_to_go,
            effort=settings.beta,
            mask=problem.coordinates.mask(FOLLOWER, weights),
            bound=bound,
            tail=-(1 - _RENEWAL) * settings.beta * stored[FOLLOWER][0],
        )
    if LEADER in stored:
        agents[LEADER] = Agent(0.0, 1.0, problem.coordinates.mask(LEADER, weights), gain=metric)
    slices = Slices(
        settings.slices,
        settings.slices,
        ranks if by_slices else Ranks(None, weights.device),
        shared=True,
    )
    flow = EulerFlow(field_at, step, substeps, metric)
    return Game(flow, box.theta, agents, validation, Constraint(1.0), slices)


def iterate_once(game: Game, algorithm: str, stored: Controls) -> Controls:
    """Both agents' new controls for all slices."""
    rule, slices = RULES[algorithm], game.slices
    controls = {role: u[slices.rows.start : slices.rows.stop] for role, u in stored.items()}
    gradients: Controls = {}
    with plain_attention():
        if algorithm == "intermediate":
            none = game.start.new_zeros(0, len(game.start))
            flat = Modes.of(none[:, 0], none, game.flow.step, game.flow.substeps)
            starts = game.start.expand(slices.count, -1)
            gradients = Shooting(game, flat).sweep(controls, starts).gradients
        for role, agent in game.agents.items():
            g = gradients.pop(role) if gradients else game.gradient(game.forward(controls), role)
            controls = {
                **controls,
                role: rule(agent, controls[role], g, running_stiffness(game, role)),
            }
    return {role: slices.by_stage(control) for role, control in controls.items()}


def answer_at_once(game: StillGame, algorithm: str) -> tuple[Tensor, float]:
    """The leader's control where the flow is left out, and Φ at the present weights."""
    path = game.forward(game.idle())
    gradient = game.gradient(path, LEADER)
    control = RULES[algorithm](game.agents[LEADER], path.controls[LEADER], gradient, 0.0)
    return control, path.val_loss


def length(control: Tensor) -> float:
    """The norm of a typical row."""
    return float(torch.linalg.vector_norm(control)) / math.sqrt(len(control))
