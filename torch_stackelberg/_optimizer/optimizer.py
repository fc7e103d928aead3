"""The public class: the `torch.optim` contract around the planner."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._game.agent import FOLLOWER, LEADER, Controls
from .._objective.masks import Coordinates, Leader
from .._objective.model import BatchLoss, LossFn, choose_loss, unwrap
from .._objective.weights import Weights
from .._ranks import Ranks
from . import checkpoint
from .base import (
    check_group,
    choose_base,
    gradient_norm,
    largest_rate,
    slowed,
    step_with_force,
    trainable,
)
from .controls import ControlState
from .exact import ExactPlan, ExactPlanner
from .look_ahead import length
from .planner import Planner
from .problem import Problem, Settings
from .progress import HISTORY_KEYS, HISTORY_LENGTH, Progress
from .report import Report


class StackelbergOptimizer(Optimizer):
    """Steers the training of `base` by a validation set, in an unchanged training loop.

    Each step moves the weights by

        θ ← θ + (the step of `base` for the gradient ∇J0 − u1) + h u2

    with h the learning rate. The follower's u2 keeps the weights small where the training loss J0
    does not determine them. The leader's u1 lowers the validation loss Φ: all along if there is a
    `target`, else near the end. Step number `total_steps` closes with the leader's last push.

    The leader fits `val_data`, so measure the result on a third set.

    Args:
        model: The module that is trained, with or without `DistributedDataParallel` and
            `torch.compile` around it.
        train_data: A DataLoader, a Dataset, a re-iterable of batches, or an `(x, y)` pair of
            tensors. Plans read batches of their own from it, and your loop is not affected.
        val_data: The data that you trust, in any of these forms.
        total_steps: The number of steps in the whole run. Later steps keep working.
        loss_fn: Called as `loss_fn(model(x), y)`; returns the mean over the batch.
        batch_loss: Instead of `loss_fn`, called as `batch_loss(model, batch)`.
        base: Any optimizer over the model's parameters. By default `SGD(lr=lr)`.
        lr: The learning rate of the default base, 1e-3 if left out.
        target: z, the most that Φ may be at the end. Without one, the leader lowers Φ as far as
            the validation data supports.
        algorithm: `"gradient"` (Algorithm O), `"augmented"` (1), or `"intermediate"` (2), which
            spreads a plan's slices over the ranks.
        slices: The time slices of a plan. Each takes two copies of the trainable weights.
        leader: The leader's coordinates, as parameter names, patterns such as `"head.*"`, or a
            dict from names to Boolean masks; the follower gets the rest. `None` lets both act
            everywhere; `[]` turns the leader off.
        alpha: α. Where J0 is flat, the follower acts like a decoupled weight decay of α/β.
            0 turns it off.
        beta: β, the price of the follower's effort.
        plan_every: The steps between two plans that look ahead along the flow.
        budget: What the last push may cost, as a share of the run's gradient computations.
        plan: An `ExactPlan`, to play the game of `solve` instead of the receding horizon.
        process_group: The ranks that train this model together. A `DistributedDataParallel` model
            brings its own. Every rank must build the optimizer, step and finish alike.
    """

    state: ControlState

    def __init__(
        self,
        model: nn.Module,
        train_data: Any,
        val_data: Any,
        *,
        total_steps: int,
        loss_fn: LossFn | None = None,
        batch_loss: BatchLoss | None = None,
        base: Optimizer | None = None,
        lr: float | None = None,
        target: float | None = None,
        algorithm: str = "augmented",
        slices: int = 2,
        leader: Leader = None,
        alpha: float = 0.01,
        beta: float = 1.0,
        plan_every: int = 200,
        budget: float = 0.12,
        plan: ExactPlan | None = None,
        process_group: Any = None,
    ) -> None:
        settings = Settings(total_steps, target, algorithm, slices, alpha, beta, plan_every, budget)
        model, own_group = unwrap(model)
        self._base = base = choose_base(model, base, lr)
        loss, weights = choose_loss(loss_fn, batch_loss), Weights(trainable(base))
        ranks = Ranks(own_group if process_group is None else process_group, weights.device)
        problem = Problem(
            model, weights, train_data, val_data, loss, Coordinates(model, leader), ranks
        )
        self._planner = (
            Planner(problem, settings)
            if plan is None
            else ExactPlanner(problem, settings, plan, base)
        )
        self._progress = Progress(problem.first_val_loss, problem.first_val_loss)
        self._layout: tuple[list[Any], set[str]] = ([], set())
        self._has_stepped = False
        super().__init__(base.param_groups, base.defaults)  # Hands the groups back to the base.
        self.state = ControlState(slices)

    # Schedulers read and write these two, so they have to be the base's own objects.
    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self._base.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self._base.param_groups = groups

    @property
    def defaults(self) -> dict[str, Any]:
        return self._base.defaults

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        self._base.defaults = defaults

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters of the model to the base; both agents act on them from the next plan."""
        given = param_group["params"]
        param_group["params"] = [given] if isinstance(given, Tensor) else list(given)
        check_group(self._planner.problem.model, param_group["params"])
        self._base.add_param_group(param_group)

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Plan if it is time to, then take the base's step with the present slice's controls."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.inference_mode(False), torch.no_grad():
            roles, planner = self._roles(), self._planner
            is_real = not self._is_dummy_step()
            if is_real and planner.is_due(self._progress, roles, self._base):
                self._plan(roles)
            progress, row = self._progress, planner.row(self._progress)
            with slowed(self._base, planner.pace(progress, roles)):
                step_with_force(self._base, self._forces(row), closure, loss)
                if FOLLOWER in roles and row is not None and progress.looked_ahead_at >= 0:
                    self.state.add_follower(self._base, row, progress.step)
            self._has_stepped = True
            if is_real:
                self._tick()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in `torch.optim`. A step that a gradient scaler skipped is counted here."""
        skipped = not self._has_stepped and not math.isfinite(gradient_norm(self._base))
        self._has_stepped = False
        self._base.zero_grad(set_to_none)
        if skipped:
            self._tick()

    @torch.compiler.disable
    def finish(self) -> None:
        """Make now the terminal time: the leader makes its last push, and Φ is measured in full.

        Step number `total_steps` does this by itself, so call it only for a run that stops early
        or goes on longer. A second call without a step in between does nothing.
        """
        if self._progress.finished_at == self._progress.step or not trainable(self._base):
            return
        problem, target = self._planner.problem, self._planner.settings.target
        progress, weights = copy.copy(self._progress), Weights(trainable(self._base))
        with problem.borrow(weights) as box:
            theta = self._planner.finish(box, progress, self._roles())
            moved = theta is not box.theta
            theta = problem.ranks.broadcast(theta)
            push = (theta - box.theta)[None]
        progress.finished_at = progress.step
        if moved:
            weights.write(theta)
        self._commit(progress, weights, {LEADER: push} if moved else {}, record=True)
        progress.steered = []  # The push has been made.
        if target is not None and progress.val_loss > target:
            warnings.warn(
                f"The target {target:.6g} was not reached: the validation loss is "
                f"{progress.val_loss:.6g}. Raise the target, train for longer, or give the leader "
                "more coordinates.",
                stacklevel=2,
            )

    def report(self) -> Report:
        """The state of the game. It computes nothing, so any rank may call it at any time."""
        progress, target = self._progress, self._planner.settings.target
        return Report(
            step=progress.step,
            val_loss=progress.val_loss,
            multiplier=progress.multiplier,
            target_met=None if target is None else progress.val_loss <= target,
            trust=None if progress.trust < 0 else progress.trust,
            history=[dict(zip(HISTORY_KEYS, row, strict=True)) for row in progress.history],
        )

    def state_dict(self) -> dict[str, Any]:
        """The whole state, the base's included. Every rank has all of it, and none communicates."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state = checkpoint.pack(self._base, self.state, self._progress)
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a `state_dict()` of this class, or of a plain optimizer like the base."""
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = dict(state_dict)
            state_dict = before(self, state_dict) or state_dict
        total = self._planner.settings.total_steps
        self._progress = checkpoint.load(state_dict, self._base, self.state, self._progress, total)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_base", "_planner", "_progress", "_has_stepped", "state")
        return {**{name: getattr(self, name) for name in own}, "_layout": ([], set())}

    def _roles(self) -> set[str]:
        """The agents that act, found anew when parameters are added, frozen or unfrozen."""
        parameters = trainable(self._base)
        if (identities := list(map(id, parameters))) != self._layout[0]:
            coordinates, settings = self._planner.problem.coordinates, self._planner.settings
            roles = coordinates.acting(Weights(parameters)) if parameters else set()
            self._layout = identities, roles if settings.alpha else roles - {FOLLOWER}
        return self._layout[1]

    def _is_dummy_step(self) -> bool:
        """Distributed checkpointing fills an empty state by a step of zero rate and gradient."""
        if self.state:
            return False
        for p in trainable(self._base):
            self.state.buffer(LEADER, p)
        return largest_rate(self._base) == 0 and gradient_norm(self._base) == 0

    def _forces(self, row: int | None) -> dict[Tensor, Tensor]:
        if row is None or not self._progress.steered:
            return {}
        parameters = [p for group in self.param_groups for p in group["params"]]
        steered = (parameters[place] for place in self._progress.steered)
        return {p: self.state.buffer(LEADER, p)[row] for p in steered if p.requires_grad}

    def _tick(self) -> None:
        self._progress.step += 1
        if self._progress.step == self._planner.settings.total_steps:
            self.finish()

    def _plan(self, roles: set[str]) -> None:
        """Plan on a copy of the progress, so that an exception changes nothing."""
        problem, total = self._planner.problem, self._planner.settings.total_steps
        progress, weights = copy.copy(self._progress), Weights(trainable(self._base))
        with problem.borrow(weights) as box:
            controls = self._planner.plan(box, progress, roles, self._base, self.state)
            if looked_ahead := progress.looked_ahead_at == progress.step:
                controls = {role: problem.ranks.broadcast(u) for role, u in controls.items()}
        since = progress.step - progress.history[-1][0] if progress.history else math.inf
        self._commit(progress, weights, controls, record=looked_ahead or since >= total / 100)

    def _commit(
        self, progress: Progress, weights: Weights, controls: Controls, record: bool
    ) -> None:
        for role, control in controls.items():
            self.state.write(role, weights, control)
        if LEADER in controls:
            pieces = controls[LEADER].split(weights.sizes, dim=1)
            is_nonzero = torch.stack([u.any() for u in pieces]).tolist()
            acts = dict(zip(weights.parameters, is_nonzero, strict=True))
            parameters = (p for group in self.param_groups for p in group["params"])
            progress.steered = [place for place, p in enumerate(parameters) if acts.get(p)]
        if record:
            last = progress.history[-1] if progress.history else [0.0] * len(HISTORY_KEYS)
            efforts = [
                length(controls[role]) if role in controls else before
                for role, before in zip((LEADER, FOLLOWER), last[-2:], strict=True)
            ]
            efforts[0] *= bool(progress.steered)
            row = [progress.step, progress.val_loss, progress.multiplier, *efforts]
            progress.history = [*progress.history[1 - HISTORY_LENGTH :], row]
        self._progress = progress
