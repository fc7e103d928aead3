"""The public class: the `torch.optim` contract around the planner."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._game.agent import LEADER
from .._limits.limit import Limit, checked_limits
from .._memory import is_out_of_memory
from .._model.coordinates import Coordinates, LeaderSpec
from .._model.user_loss import BatchLoss, LossFn, choose_loss
from .._model.wrappers import unwrap
from .._ranks.shards import is_sharded
from .._report.report import Report
from .._warnings import warn
from . import checkpoint
from .acting import ControlledGradients, apply_follower
from .base import (
    check_group,
    check_still_trains,
    choose_base,
    gradient_norm,
    largest_rate,
    parameter_indices,
    scaled_rates,
    trainable,
)
from .controls import ControlState
from .planner import Planner
from .progress import Stage
from .reporting import make_report
from .settings import ExactPlan, Inputs, Settings

_WAY_OUT = (
    "The model keeps its trained weights. Mend the cause and call optimizer.finish(), or save the "
    "model and call steer() on it later."
)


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
    does not determine them. The leader's u1 lowers the validation loss Φ. It keeps
    `target`, `max_rise` and `limits` by pushing throughout the run. If `val_data` has no limit,
    it makes one move towards that set at the end, as far as cross-validation supports.

    The leader fits `val_data`. `report().held_out_loss` says what to expect on new data.

    Args:
        model: The module that is trained: bare, or under `DistributedDataParallel`, `fully_shard`
            or `torch.compile`.
        train_data: A DataLoader, a Dataset, a re-iterable of batches, or an `(x, y)` pair of
            tensors. Plans read batches of their own from it, and your loop is not affected.
        val_data: The data that you trust, in any of these forms. With `limits` it may be None.
        total_steps: The number of steps in the whole run; the last one is the terminal time.
            Without it, call `finish()` at the end.
        loss_fn: Called as `loss_fn(model(x), y)`; returns the mean over the batch.
        batch_loss: Instead of `loss_fn`, called as `batch_loss(model, batch)`.
        base: Any optimizer over the model's parameters. By default `SGD(lr=lr)`.
        lr: The learning rate of the default base, 1e-3 if left out.
        target: z, the most that the loss on `val_data` itself may be at the end.
        max_rise: The most that the loss on new data like `val_data` may end above its start.
            It takes one more copy of the trainable weights.
        limits: Further losses to keep, as a dict from names to `Limit`s. Each has a multiplier of
            its own, and the move towards `val_data` respects them.
        val_groups: One id for each example of `val_data`, such as its patient. Examples with the
            same id are held out together.
        metric: Called as `metric(outputs, targets)` on CPU tensors of many held-out examples.
            The report gives it before and after the move, which may shift a classifier's
            thresholds in its favour. Higher is better, unless it has `higher_is_better = False`.
        predict: Called as `predict(model, batch)`; returns the outputs and the targets that a
            metric takes. It is needed only if `batch_loss` does not show them.
        algorithm: `"gradient"` (Algorithm O), `"augmented"` (1), or `"intermediate"` (2), which
            always looks ahead, and spreads the slices over the ranks.
        slices: The time slices of a look-ahead. Each takes about 7 copies of the trainable weights
            for each agent.
        leader: The leader's coordinates, as parameter names, patterns such as `"head.*"`, or a
            dict from names to Boolean masks; the follower gets the rest. `None` lets both act
            everywhere; `[]` turns the leader off.
        alpha: α. Where J0 is flat, the follower acts like a decoupled weight decay of α/β.
            0 turns it off. By default it is scaled to the run's epochs.
        beta: β, the price of the follower's effort.
        plan_every: The steps between two look-aheads, which each simulate up to 32 steps. By
            default there is none, unless `algorithm` is `"intermediate"`.
        budget: The gradients that the cross-validated move may take, as a share of the run's
            steps. By default 0.05, but at least 1,000 gradients.
        plan: An `ExactPlan`, to play the game of `solve` instead of the receding horizon.
        process_group: The ranks that train this model together, if neither DDP nor FSDP says so.
            Every rank must build the optimizer, step and finish alike.
    """

    # Schedulers use the first two. GradScaler sets the others, for a base that unscales by itself.
    param_groups, defaults = _of_base("param_groups"), _of_base("defaults")
    grad_scale, found_inf = _of_base("grad_scale"), _of_base("found_inf")
    _inputs: Inputs | None = None  # A copy of the optimizer leaves out the user's loaders.
    _ends_by_itself = True  # A callback that steers averaged weights ends the run later.

    def __init__(
        self,
        model: nn.Module,
        train_data: Any,
        val_data: Any = None,
        *,
        total_steps: int | None = None,
        loss_fn: LossFn | None = None,
        batch_loss: BatchLoss | None = None,
        base: Optimizer | None = None,
        lr: float | None = None,
        target: float | None = None,
        max_rise: float | None = None,
        limits: Mapping[str, Limit] | None = None,
        val_groups: Any = None,
        metric: Callable[[Any, Any], Any] | None = None,
        predict: Callable[[Any, Any], tuple[Any, Any]] | None = None,
        algorithm: str = "augmented",
        slices: int = 2,
        leader: LeaderSpec = None,
        alpha: float | None = None,
        beta: float = 1.0,
        plan_every: int | None = None,
        budget: float | None = None,
        plan: ExactPlan | None = None,
        process_group: Any = None,
    ) -> None:
        settings = Settings(
            total_steps, target, max_rise, algorithm, slices, alpha, beta, plan_every, budget, plan,
            checked_limits(limits),
        )  # fmt: skip
        module = unwrap(model, may_be_sharded=True)[0]
        self._base = base = choose_base(module, base, lr)
        super().__init__(base.param_groups, base.defaults)  # Hands the groups back to the base.
        loss, self._leader = choose_loss(loss_fn, batch_loss), _reusable(leader)
        self._inputs = Inputs(
            model, train_data, val_data, val_groups, loss, process_group, metric, predict
        )
        settings.check_against(self._inputs)
        controls = ControlState(base, Coordinates(module, self._leader), slices)
        self._planner = Planner(self._inputs, settings, controls)
        self._has_stepped = self._is_stepping = False

    @property  # type: ignore[override]
    def state(self) -> ControlState:
        return self._planner.controls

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
            check_group(self._planner.model.module, param_group["params"])
        self._base.add_param_group(param_group)

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Plan if it is time to, then take the base's step with the present slice's controls."""
        with torch.inference_mode(False), torch.no_grad():
            self._follow_sharding()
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
            self._count_step()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in `torch.optim`. A step that a gradient scaler skipped is counted here."""
        ranks, may_have_skipped = self._planner.model.ranks, not self._has_stepped
        may_have_skipped &= not self._is_stepping
        skipped = may_have_skipped and not math.isfinite(gradient_norm(self._base, ranks))
        self._has_stepped = False
        self._base.zero_grad(set_to_none)
        if skipped:
            self._count_step()

    @torch.compiler.disable
    def finish(self) -> None:
        """Make now the terminal time: the leader makes its last move, and Φ is measured in full.

        Step number `total_steps` does this by itself. A second call does nothing, unless there has
        been a step since, or other weights have been loaded. If it fails or is interrupted, the
        weights are as they were, and it can be called again.
        """
        if not trainable(self._base):
            return
        with torch.inference_mode(False), torch.no_grad():
            self._follow_sharding()
            self._planner.finish()

    def report(self) -> Report:
        """The state of the game. It never communicates, so any rank may call it at any time.

        If other weights have been put into the model since the run ended, it warns, and leaves out
        the figures that no longer hold.
        """
        return make_report(self._planner)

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
        self._follow_sharding()
        checkpoint.load(state_dict, self._planner)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_base", "_planner", "_has_stepped", "_is_stepping")
        return {name: getattr(self, name) for name in own}

    def _step(self, closure: Callable[[], Any] | None) -> Any:
        """The base alone decides when, and at which weights, a closure is called."""
        planner, gradients, losses = self._planner, ControlledGradients(self._base), list[Any]()
        if planner.ending.is_last_step_open(planner.progress):  # The user's loop repeats it.
            with torch.enable_grad():
                return closure() if closure else None
        planner.ending.go_on(planner.progress)

        def evaluate() -> Any:
            gradients.undo()
            with torch.enable_grad():
                loss = closure() if closure else None
            with torch.no_grad():
                if not losses:
                    if not planner.has_begun:
                        check_still_trains(planner.model.module, self._base)
                        planner.begin()
                    planner.plan()
                    losses.append(loss)
                gradients.apply(self._pushes())
            return loss

        try:
            with scaled_rates(self._base, planner.rate_factor):
                if closure is None:
                    evaluate()
                    self._base.step()
                else:
                    self._base.step(evaluate)
                gradients.undo()
                if (row := planner.horizon.row(planner.progress)) is not None:
                    apply_follower(self.state, planner.progress, row, planner.settings)
        finally:
            gradients.undo()
        return losses[0] if losses else None

    def _follow_sharding(self) -> None:
        """accelerate shards a model after its optimizer was built, and swaps the parameters."""
        old = self._planner
        if old.has_begun or old.model.sharded or not is_sharded(old.model.module):
            return
        if self._inputs is None:
            raise ValueError("The model was sharded after the optimizer was copied. Shard first.")
        check_group(old.model.module, list(parameter_indices(self._base)))
        if old.progress.step:
            raise ValueError(
                "The model was sharded after the optimizer's state had been loaded. Shard it first."
            )
        old.model.observer.stop()
        coordinates = Coordinates(old.model.module, self._leader)
        controls = ControlState(self._base, coordinates, old.settings.slices)
        self._planner = Planner(self._inputs, old.settings, controls, old.model.observer)

    def _is_dummy_step(self) -> bool:
        """Distributed checkpointing fills an empty state by a step of zero rate and gradient."""
        has_trained = self.state or self._planner.model.observer.has_seen_a_pass
        if has_trained or largest_rate(self._base) != 0:
            return False
        return gradient_norm(self._base, self._planner.model.ranks) == 0

    def _pushes(self) -> dict[Tensor, Tensor]:
        progress = self._planner.progress
        row, steered = self._planner.horizon.row(progress), progress.leader.steered
        if row is None or not steered:
            return {}
        parameters = list(parameter_indices(self._base))
        pushes = ((p := parameters[k], self.state.in_force(LEADER, p, row)) for k in steered)
        return {p: push for p, push in pushes if push is not None and p.requires_grad}

    # The trainers' callbacks use the rest too.

    @property
    def _steps(self) -> int:
        return self._planner.ending.steps_done(self._planner.progress)

    def _begin_under_trainer(self) -> None:
        """A callback will end this run, so any earlier move is taken back before the next pass."""
        self._planner.ending.has_callback = True
        if self._planner.progress.ending.stage is Stage.FINISHED:
            self._planner.ending.go_on(self._planner.progress)

    def _count_step(self) -> None:
        planner, total = self._planner, self._planner.settings.total_steps
        progress = planner.progress
        if not planner.ending.is_last_step_open(progress):
            planner.ending.go_on(progress)
            progress.step += 1
        if self._ends_by_itself and progress.step == total:
            progress.ending.stage, progress.ending.norms = Stage.MOVING, []
            self._end_run()
        elif progress.ending.stage is Stage.TRAINED_ON and progress.step - 1 == total:
            warn(
                f"The run has gone past total_steps={total}. Further steps undo what the leader "
                "did at the end, and the report's final figures are void. Pass the true number of "
                "steps, or leave total_steps out and call finish() at the end."
            )

    def _end_run(self) -> bool:
        """As `finish()`, but it says how to go on after a failure. Returns whether it did work."""
        before = self._planner.progress
        try:
            self.finish()
        except Exception as error:
            cause = "ran out of memory" if is_out_of_memory(error) else "failed"
            warn(f"The leader's last move {cause}. {_WAY_OUT}", RuntimeWarning)
            if not is_out_of_memory(error):
                getattr(error, "add_note", str)(_WAY_OUT)  # Python 3.10 has no notes.
                raise
            if self._planner.ending.is_last_step_open(progress := self._planner.progress):
                progress.ending.stage = Stage.TRAINING  # The step returns, so it is complete.
            return False
        return self._planner.progress is not before


def _reusable(leader: LeaderSpec) -> LeaderSpec:
    return list(leader) if isinstance(leader, Iterator) else leader
