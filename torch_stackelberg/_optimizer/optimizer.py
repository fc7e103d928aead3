"""The public class: the `torch.optim` contract around the planner."""

import math
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._game.agent import LEADER
from .._objective.masks import Leader
from .._objective.model import BatchLoss, LossFn, choose_loss, unwrap
from .._objective.problem import Problem
from .._ranks import is_out_of_memory
from .._warnings import warn
from . import checkpoint
from .agent import Run
from .base import check_group, choose_base, gradient_norm, largest_rate, places, slowed, trainable
from .controls import ControlState
from .forcing import Forcing
from .leaders.exact import ExactPlan
from .planner import Planner
from .progress import HISTORY_KEYS
from .report import Report
from .settings import Settings
from .training_set import TrainingSet


def _of_base(name: str) -> Any:
    """An attribute that others read and write on us, but that has to be the base's own."""
    return property(
        lambda self: getattr(self._base, name),
        lambda self, value: setattr(self._base, name, value),
        lambda self: delattr(self._base, name),
    )


class StackelbergOptimizer(Optimizer):
    """Steers the training of `base` by a validation set, in an unchanged training loop.

    Each step moves the weights by

        θ ← θ + (the step of `base` for the gradient ∇J0 − u1) + h u2

    with h the learning rate. The follower's u2 keeps the weights small where the training loss J0
    does not determine them. The leader's u1 lowers the validation loss Φ. With `target` or
    `max_rise` it acts all along. Otherwise it makes one move at the terminal time, as long as
    cross-validation supports.

    The leader fits `val_data`. `report().held_out_loss` says what to expect on new data.

    Args:
        model: The module that is trained: bare, or under `DistributedDataParallel`, `fully_shard`
            or `torch.compile`.
        train_data: A DataLoader, a Dataset, a re-iterable of batches, or an `(x, y)` pair of
            tensors. Plans read batches of their own from it, and your loop is not affected.
        val_data: The data that you trust, in any of these forms.
        total_steps: The number of steps in the whole run; the last one is the terminal time.
            Without it, call `finish()` at the end.
        loss_fn: Called as `loss_fn(model(x), y)`; returns the mean over the batch.
        batch_loss: Instead of `loss_fn`, called as `batch_loss(model, batch)`.
        base: Any optimizer over the model's parameters. By default `SGD(lr=lr)`.
        lr: The learning rate of the default base, 1e-3 if left out.
        target: z, the most that the loss on `val_data` itself may be at the end.
        max_rise: The most that the loss on new data like `val_data` may end above its start.
            It takes one more copy of the trainable weights.
        algorithm: `"gradient"` (Algorithm O), `"augmented"` (1), or `"intermediate"` (2), which
            always looks ahead, and spreads the slices over the ranks.
        slices: The time slices of a look-ahead. Each takes two copies of the trainable weights.
        leader: The leader's coordinates, as parameter names, patterns such as `"head.*"`, or a
            dict from names to Boolean masks; the follower gets the rest. `None` lets both act
            everywhere; `[]` turns the leader off.
        alpha: α. Where J0 is flat, the follower acts like a decoupled weight decay of α/β.
            0 turns it off. By default it is scaled to the run's epochs.
        beta: β, the price of the follower's effort.
        plan_every: The steps between two plans that look ahead along the flow. By default, only
            a very small model looks ahead.
        budget: The gradients that the cross-validated move may take, as a share of the run's
            steps. By default 0.05, but at least 400 gradients.
        plan: An `ExactPlan`, to play the game of `solve` instead of the receding horizon.
        process_group: The ranks that train this model together, if neither DDP nor FSDP says so.
            Every rank must build the optimizer, step and finish alike.
    """

    # Schedulers use the first two. GradScaler sets the others, for a base that unscales by itself.
    param_groups, defaults = _of_base("param_groups"), _of_base("defaults")
    grad_scale, found_inf = _of_base("grad_scale"), _of_base("found_inf")

    def __init__(
        self,
        model: nn.Module,
        train_data: Any,
        val_data: Any,
        *,
        total_steps: int | None = None,
        loss_fn: LossFn | None = None,
        batch_loss: BatchLoss | None = None,
        base: Optimizer | None = None,
        lr: float | None = None,
        target: float | None = None,
        max_rise: float | None = None,
        algorithm: str = "augmented",
        slices: int = 2,
        leader: Leader = None,
        alpha: float | None = None,
        beta: float = 1.0,
        plan_every: int | None = None,
        budget: float | None = None,
        plan: ExactPlan | None = None,
        process_group: Any = None,
    ) -> None:
        settings = Settings(
            total_steps, target, max_rise, algorithm, slices, alpha, beta, plan_every, budget
        )
        self._base = base = choose_base(unwrap(model, may_be_sharded=True)[0], base, lr)
        super().__init__(base.param_groups, base.defaults)  # Hands the groups back to the base.
        problem = Problem(model, val_data, choose_loss(loss_fn, batch_loss), leader, process_group)
        controls = ControlState(base, problem.coordinates, slices)
        run = Run(problem, TrainingSet(problem, train_data), settings, base, controls)
        self._planner = Planner(run, plan)
        self._has_stepped = self._is_stepping = False

    @property  # type: ignore[override]
    def state(self) -> ControlState:
        return self._planner.run.controls

    @state.setter
    def state(self, state: Any) -> None:
        if "_planner" in vars(self) and not state:
            self.state.clear()

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # Lightning refuses to clip gradients for an optimizer that says yes. If told no, it
        # unscales them itself, and the base's path still works.
        if sys._getframe(1).f_code.co_name == "_optimizer_handles_unscaling":
            return False
        return getattr(self._base, "_step_supports_amp_scaling", False)

    def __getattr__(self, name: str) -> Any:
        """Trainers call `train()` and `eval()` on an optimizer that has them."""
        if name in ("train", "eval"):
            return getattr(self._base, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters of the model to the base; both agents act on them from the next plan."""
        given = param_group["params"]
        param_group["params"] = [given] if isinstance(given, Tensor) else list(given)
        if "_planner" in vars(self):
            check_group(self._planner.run.problem.model, param_group["params"])
        self._base.add_param_group(param_group)

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Plan if it is time to, then take the base's step with the present slice's controls."""
        with torch.inference_mode(False), torch.no_grad():
            is_dummy = closure is None and self._is_dummy_step()
            if len(self.state) < len(trainable(self._base)):
                self.state.list_all()
            if is_dummy:
                return self._base.step()
            self._is_stepping = True
            try:
                loss = self._step(closure)
            finally:
                self._is_stepping = False
            self._has_stepped = True
            self._tick()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in `torch.optim`. A step that a gradient scaler skipped is counted here."""
        ranks, may_have_skipped = self._planner.run.problem.ranks, not self._has_stepped
        may_have_skipped &= not self._is_stepping
        skipped = may_have_skipped and not math.isfinite(gradient_norm(self._base, ranks))
        self._has_stepped = False
        self._base.zero_grad(set_to_none)
        if skipped:
            self._tick()

    @torch.compiler.disable
    def finish(self) -> None:
        """Make now the terminal time: the leader makes its last move, and Φ is measured in full.

        Step number `total_steps` does this by itself. A second call does nothing, unless there has
        been a step since, or other weights have been loaded. If it fails or is interrupted, the
        weights are as they were, and it can be called again.
        """
        if not trainable(self._base):
            return
        before, target = self._planner.progress, self._planner.run.settings.target
        with torch.inference_mode(False), torch.no_grad():
            self._planner.finish()
        progress = self._planner.progress
        if progress is not before and target is not None and progress.val_loss > target:
            warn(
                f"The target {target:.6g} was not reached: the validation loss is "
                f"{progress.val_loss:.6g}. Raise the target, train for longer, or give the leader "
                "more coordinates.",
            )

    def report(self) -> Report:
        """The state of the game. It computes nothing, so any rank may call it at any time."""
        progress, settings = self._planner.progress, self._planner.run.settings
        target_met = None if settings.target is None else progress.val_loss <= settings.target
        if settings.max_rise is not None:
            target_met = (progress.rise or 0.0) <= settings.max_rise
        return Report(
            step=progress.step,
            val_loss=progress.val_loss,
            multiplier=progress.multiplier,
            target_met=target_met,
            trust=None if progress.trust < 0 else progress.trust,
            history=[dict(zip(HISTORY_KEYS, row, strict=True)) for row in progress.history],
            held_out_loss=progress.held_out_loss,
            rise=progress.rise,
            rise_error=progress.rise_error,
        )

    def state_dict(self) -> dict[str, Any]:
        """The whole state, the base's included, or this rank's shards of it. None communicates."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state = checkpoint.pack(self._planner)
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a `state_dict()` of this class, or of a plain optimizer like the base."""
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = dict(state_dict)
            state_dict = before(self, state_dict) or state_dict
        checkpoint.load(state_dict, self._planner)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_base", "_planner", "_has_stepped", "_is_stepping")
        return {name: getattr(self, name) for name in own}

    def _step(self, closure: Callable[[], Any] | None) -> Any:
        """The base alone decides when, and at which weights, a closure is called."""
        planner, forcing, losses = self._planner, Forcing(self._base), list[Any]()

        def evaluate() -> Any:
            forcing.undo()
            with torch.enable_grad():
                loss = closure() if closure else None
            with torch.no_grad():
                if not losses:
                    if not planner.has_begun:
                        planner.begin()
                    planner.plan()
                    losses.append(loss)
                forcing.apply(self._forces())
            return loss

        try:
            with slowed(self._base, planner.pace):
                if closure is None:
                    evaluate()
                    self._base.step()
                else:
                    self._base.step(evaluate)
                forcing.undo()
                if (row := planner.row) is not None:
                    planner.follower.act(planner.progress, row)
        finally:
            forcing.undo()
        return losses[0] if losses else None

    def _is_dummy_step(self) -> bool:
        """Distributed checkpointing fills an empty state by a step of zero rate and gradient."""
        if self.state or largest_rate(self._base) != 0:
            return False
        return gradient_norm(self._base, self._planner.run.problem.ranks) == 0

    def _forces(self) -> dict[Tensor, Tensor]:
        row, steered = self._planner.row, self._planner.progress.steered
        if row is None or not steered:
            return {}
        parameters = list(places(self._base))
        forces = ((p := parameters[k], self.state.in_force(LEADER, p, row)) for k in steered)
        return {p: force for p, force in forces if force is not None and p.requires_grad}

    def _tick(self) -> None:
        self._planner.progress.step += 1
        if self._planner.progress.step != self._planner.run.settings.total_steps:
            return
        try:
            self.finish()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            warn(
                "The leader's last move ran out of memory, so the weights are the base's. Free "
                "some memory and call finish(), or save the model and call steer() on it.",
                RuntimeWarning,
            )
