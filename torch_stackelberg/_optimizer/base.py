"""The base optimizer, whose step is the uncontrolled flow."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._checks import check_not_negative
from .._objective.weights import Weights


def choose_base(model: nn.Module, base: Optimizer | None, lr: float | None) -> Optimizer:
    if base is None:
        lr = 1e-3 if lr is None else lr
        check_not_negative("lr", lr)
        return torch.optim.SGD(model.parameters(), lr)
    if not isinstance(base, Optimizer):
        raise TypeError(
            f"base={base!r} is not an optimizer. Pass an instance, such as "
            "torch.optim.AdamW(model.parameters(), 1e-3)."
        )
    if lr is not None:
        raise ValueError(f"lr={lr} is only for the default base. Set the learning rate on base.")
    for group in base.param_groups:
        check_group(model, group["params"])
        if group.get("lr") is None:
            raise ValueError(
                "base has no learning rate, which sets the flow's pace. Give it an lr."
            )
    if not trainable(base):
        raise ValueError("base holds no trainable parameter. Set requires_grad on some of them.")
    return base


def check_group(model: nn.Module, parameters: list[Any]) -> None:
    own = set(model.parameters())
    tensors = [p[1] if isinstance(p, tuple) else p for p in parameters]  # (name, parameter)
    if strangers := sum(p not in own for p in tensors):
        raise ValueError(
            f"{strangers} of the base optimizer's parameters do not belong to the model. Build "
            "base from this model's parameters, and register others, such as a loss's, on it."
        )


def trainable(base: Optimizer) -> list[Tensor]:
    return [p for group in base.param_groups for p in group["params"] if p.requires_grad]


def largest_rate(base: Optimizer) -> float:
    return max(float(group["lr"]) for group in base.param_groups)


def gradient_norm(base: Optimizer) -> float:
    """The norm of the gradient that the user's loop has just computed."""
    gradients = [p.grad for p in trainable(base) if p.grad is not None]
    dense = [g.coalesce().values() if g.is_sparse else g for g in gradients]
    norms = torch._foreach_norm(dense) if dense else []
    if not norms:
        return 0.0
    return math.hypot(*torch.stack([n.float().to(norms[0].device) for n in norms]).tolist())


def frozen_metric(base: Optimizer, weights: Weights) -> Tensor:
    """M such that the base's step is about −h M ∇J0, where h is the largest learning rate."""
    metric, step = weights.zeros(), largest_rate(base)
    pieces = dict(zip(weights.parameters, weights.split(metric), strict=True))
    for group in base.param_groups:
        for p in filter(pieces.__contains__, group["params"]):
            pieces[p].fill_(float(group["lr"]) / step)
            if (moment := _second_moment(base.state.get(p, {}), group)) is not None:
                root = moment.to(metric).sqrt()
                # Without a floor, a dead unit that wakes in the look-ahead would jump anywhere.
                root += 0.1 * root.mean()
                pieces[p].div_(torch.where(root > 0, root, 1.0))
    return metric


def _second_moment(state: dict[str, Any], group: dict[str, Any]) -> Tensor | None:
    if "exp_avg_sq" in state and "betas" in group and "step" in state:
        return state["exp_avg_sq"] / (1 - float(group["betas"][1]) ** max(float(state["step"]), 1))
    return None if "acc_delta" in state else state.get("square_avg", state.get("sum"))


@contextmanager
def slowed(base: Optimizer, pace: float) -> Iterator[None]:
    """Scale the learning rates for a moment; schedulers never see it."""
    rates = [(group, group["lr"]) for group in base.param_groups] if pace != 1 else []
    try:
        for group, rate in rates:
            group["lr"] = rate * pace
        yield
    finally:
        for group, rate in rates:
            group["lr"] = rate


def step_with_force(
    base: Optimizer, forces: dict[Tensor, Tensor], closure: Callable[[], Any] | None, loss: Any
) -> None:
    """Step along −(∇J0 − force), and put `.grad` back. `closure` has just returned `loss`."""
    kept: dict[Tensor, Tensor | None] = {}

    def add_forces() -> None:
        kept.update((p, p.grad) for p in forces)
        sparse = isinstance(base, torch.optim.SparseAdam)
        dense = [p for p, g in kept.items() if g is not None and not g.is_sparse]
        if dense:
            sums = torch._foreach_sub([kept[p] for p in dense], [forces[p] for p in dense])  # type: ignore[misc]
            for p, total in zip(dense, sums, strict=True):
                p.grad = total
        for p, g in kept.items():
            if g is None or g.is_sparse:
                total = torch.zeros_like(p).sub_(forces[p])
                total = total if g is None else total.add_(g)
                p.grad = total.to_sparse(1) if sparse or g is not None else total

    def again() -> Any:
        """For a base that evaluates the loss itself; the first evaluation is done."""
        if unused:
            return unused.pop()
        assert closure is not None
        value = closure()
        with torch.no_grad():
            add_forces()
        return value

    unused = [loss]
    try:
        add_forces()
        if closure is None:
            base.step()
        else:
            base.step(again)
    finally:
        for p, gradient in kept.items():
            p.grad = gradient
