"""The public function `solve`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._algorithms.driver import History, Outcome, Status
from .._algorithms.iterate import StepTooLong
from .._data.sources import open_data
from .._game.agent import FOLLOWER, LEADER
from .._game.constraint import Constraint
from .._game.game import Game, Path
from .._game.modes import largest_curvature
from .._model.coordinates import Coordinates, LeaderSpec
from .._model.evaluator import Evaluator
from .._model.graph import plain_attention
from .._model.isolated import IsolatedModel
from .._model.parameters import Parameters
from .._model.user_loss import BatchLoss, LossFn, choose_loss
from .._objective.objective import Objective, weighted_batches
from .._ranks.group import Ranks
from .footprint import check_fit
from .grid import choose_grid, is_unstable
from .options import Options
from .route import Route, Solver
from .solution import MESSAGES, Solution
from .warm_start import starting_controls, starting_weights

Callback = Callable[[dict[str, float]], bool | None]


def solve(
    model: nn.Module,
    train_data: Any,
    val_data: Any,
    *,
    loss_fn: LossFn | None = None,
    batch_loss: BatchLoss | None = None,
    horizon: float | None = None,
    steps: int | None = None,
    control_steps: int | None = None,
    target: float | None = None,
    multiplier: float | None = None,
    alpha: float = 1.0,
    beta: float | None = None,
    leader_cost: float | None = None,
    bound: float | None = None,
    leader: LeaderSpec = None,
    algorithm: str | None = None,
    equilibrium: str = "nash",
    integrator: str = "euler",
    slices: int | None = None,
    process_group: Any = None,
    tol: float | None = None,
    max_iterations: int = 500,
    warm_start: Solution | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve the leader-follower game over the whole horizon, and leave θ(T) in `model`.

    With J0 the mean loss on `train_data` and Φ that on `val_data`, both in evaluation mode:

        θ' = −∇J0(θ) + P1 u1 + P2 u2,   |u| ≤ bound
        leader     minimises ∫ ½|θ|² + ε/2 |u1|²   subject to Φ(θ(T)) ≤ z
        follower   minimises ∫ α/2 |θ|² + β/2 |u2|²

    Only misuse raises. How the run ended is in the result's `status`; if it diverged, or on any
    exception, the model is as it was.

    Args:
        model: Its present weights are θ(0).
        train_data: A DataLoader, a Dataset, a re-iterable of batches, or an `(x, y)` pair of
            tensors. It is read once and kept in memory.
        val_data: Likewise.
        loss_fn: Called as `loss_fn(model(x), y)`; returns the mean over the batch.
        batch_loss: Instead of `loss_fn`, called as `batch_loss(model, batch)`.
        horizon: T. By default `steps` / L, for the largest curvature L of J0 on the way.
        steps: The number of steps. By default 32, or T·L if that is more.
        control_steps: The number of constant pieces of each control; it divides `steps`, and is
            `steps` by default. The trajectory is stored only between pieces, so fewer save memory.
        target: z. Without one, the leader minimises its cost plus λΦ.
        multiplier: λ: a first guess with a target (default 0), and a fixed weight without one
            (by default such that λΦ is 100 times the leader's cost on the uncontrolled flow).
        alpha: α. 0 turns the follower off.
        beta: β, by default 10 T².
        leader_cost: ε, by default T².
        bound: The limit on every entry of both controls.
        leader: P1, as parameter names, patterns such as `"head.*"`, or a dict from names to Boolean
            masks; the follower gets the rest. `None` lets both act everywhere; `[]` turns the
            leader off.
        algorithm: `"gradient"` (Algorithm O), `"augmented"` (1) or `"intermediate"` (2). By
            default the fastest for the problem, which for few weights is Newton's method.
        equilibrium: `"nash"`, or `"stackelberg"`, in which the leader anticipates the follower.
            The latter needs one process, and excludes Algorithm 2.
        integrator: `"euler"`, or one of torchdiffeq's Runge-Kutta methods.
        slices: The number of time slices. By default each process gets one. A small model under
            Euler steps gets 8 per process, or fewer if that would make more than 16 in all.
        process_group: The ranks that share the slices. Each passes the same data and arguments.
        tol: The residual at which to stop, relative to the first; also the relative accuracy of a
            binding target. By default 1e-6 in float64 and 1e-4 in float32.
        max_iterations: The most iterations to run.
        warm_start: An earlier solution, which supplies the controls and the defaults of the grid
            and of λ. If the model still holds its θ(T), the flow starts from its θ(0) again.
        callback: Receives each new entry of the history, and stops the run by returning True. The
            model holds no particular weights meanwhile.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.
    """
    isolated = IsolatedModel(model, process_group, may_be_sharded=False)
    model, ranks = isolated.module, isolated.ranks
    weights = Parameters([p for p in model.parameters() if p.requires_grad])
    with isolated.isolated():
        evaluator = Evaluator(isolated, choose_loss(loss_fn, batch_loss))
        options = Options(
            horizon, steps, control_steps, target, multiplier, alpha, beta, leader_cost, bound,
            algorithm, equilibrium, integrator, slices, tol, max_iterations,
        )  # fmt: skip
        options.check(ranks.size)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback={callback!r} cannot be called. Pass a function.")
        coordinates = Coordinates(model, leader)
        start = weights.read() if warm_start is None else starting_weights(warm_start, weights)
        may_stop = ranks.any(callback is not None)
        hide = True if ranks.rank else None if progress is None else not progress
        with (
            weights.replaced_by(weights.tensors),
            plain_attention(),
            tqdm(desc="solve", unit=" iterations", disable=hide) as bar,
        ):

            def observe(record: dict[str, float]) -> bool:
                shown = {key: record[key] for key in ("residual", "val_loss")}
                bar.set_postfix(shown, refresh=False)
                bar.update()
                return may_stop and ranks.any(callback is not None and callback(record))

            start = ranks.broadcast(start)
            train = _objective(evaluator, weights, start, train_data, "train_data")
            val = _objective(evaluator, weights, start, val_data, "val_data")
            solution = _solve(train, val, coordinates, ranks, options, warm_start, observe)
            bar.set_description(f"solve: {solution.status}")
    if solution.status is not Status.DIVERGED:
        weights.write(solution.trajectory[-1])
    return solution


def _objective(
    evaluator: Evaluator, weights: Parameters, start: Tensor, source: Any, name: str
) -> Objective:
    data = open_data(source, name)
    weights.point_at(start)
    if name == "train_data":
        evaluator.find_requirements(next(data.whole()))
    if not (batches := weighted_batches(evaluator, data.whole())):
        raise ValueError(
            f"Nothing in {name} counts towards the loss: every label is ignored, masked or has a "
            "weight of 0. Pass examples that count."
        )
    objective = Objective(evaluator, weights, start, batches)
    if not math.isfinite(loss := float(objective.value(start))):
        kind = "validation" if name == "val_data" else "training"
        raise ValueError(
            f"The {kind} loss is not finite ({loss}) at the starting weights. Look for NaN or "
            f"infinity in {name} and in the model."
        )
    return objective


def _solve(
    train: Objective,
    val: Objective,
    coordinates: Coordinates,
    ranks: Ranks,
    options: Options,
    earlier: Solution | None,
    observe: Callable[[dict[str, float]], bool],
) -> Solution:
    options = options if earlier is None else options.continuing(earlier)
    history = History(options.max_iterations, observe)
    curvature = 0.0
    while True:
        history.first_residual = 0.0 if earlier is None else earlier._first_residual
        try:
            return _solve_on_grid(
                train, val, coordinates, ranks, options, earlier, history, curvature
            )
        except StepTooLong as error:
            curvature = error.curvature


def _solve_on_grid(
    train: Objective,
    val: Objective,
    coordinates: Coordinates,
    ranks: Ranks,
    options: Options,
    earlier: Solution | None,
    history: History,
    least_curvature: float,
) -> Solution:
    weights, start = train.weights, train.start
    tol = options.tolerance(weights)
    grid = choose_grid(
        train, options.horizon, options.steps, options.control_steps, options.integrator,
        lambda grid: check_fit(grid, weights, ranks.size), least_curvature,
    )  # fmt: skip
    agents = options.agents(coordinates, weights, grid.horizon)
    route = Route.choose(options, grid, set(agents), train, ranks)
    flow = grid.flow(train, options.integrator, tol)
    game = Game(flow, start, agents, val, Constraint(0.0), route.slices)

    paths = [game.forward(game.idle())]  # A list, so that the solver can own the path and free it.
    if is_unstable(train, paths[0].end) or not math.isfinite(paths[0].val_loss):
        curvature = largest_curvature(train, start)
        message = (
            f"The flow is unstable with steps of {flow.step:.3g}, or leaves the region where the "
            f"losses are finite; the model is unchanged. The curvature at the start is "
            f"{curvature:.3g}: use more steps or a shorter horizon, or leave one of them out."
        )
        return _solution(
            game, Outcome(Status.DIVERGED, paths[0], [], 0.0), route.algorithm, message
        )
    game.constraint = options.constraint(paths[0], earlier)
    if earlier is not None:
        continued = game.forward(starting_controls(earlier, game))
        if math.isfinite(continued.energy + continued.val_loss):
            paths[0] = continued
        del continued

    solver = Solver(game, train, val, grid, options, history, route.algorithm)
    outcome = solver.run(paths)
    return _solution(game, outcome, solver.algorithm, MESSAGES[outcome.status])


def _solution(game: Game, outcome: Outcome, algorithm: str, message: str) -> Solution:
    path, history, slices = outcome.path, outcome.history, game.slices
    if outcome.status is Status.DIVERGED:  # Describe the unchanged model, not a path of NaNs.
        path = Path(
            {}, game.start.expand(len(slices.rows) + 1, -1), game.start, 0.0, game.validation
        )
    trajectory = torch.cat([slices.by_stage(path.states[:-1]), path.end[None]])
    controls = {
        role: slices.by_stage(path.controls[role]).clone(memory_format=torch.contiguous_format)
        if role in path.controls
        else torch.zeros_like(trajectory[1:])
        for role in (FOLLOWER, LEADER)
    }
    return Solution(
        status=outcome.status,
        message=message,
        algorithm=algorithm,
        val_loss=path.val_loss,
        multiplier=history[-1]["multiplier"] if history else game.constraint.multiplier,
        horizon=game.horizon,
        steps=slices.stages * game.flow.substeps,
        history=history,
        times=torch.linspace(0, game.horizon, len(trajectory), dtype=trajectory.dtype),
        trajectory=trajectory,
        leader_control=controls[LEADER],
        follower_control=controls[FOLLOWER],
        _first_residual=outcome.first_residual,
        _penalty=game.constraint.penalty,
    )
