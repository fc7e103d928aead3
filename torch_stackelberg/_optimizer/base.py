"""The base optimizer, whose step is the uncontrolled flow."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._checks import check_not_negative
from .._ranks.group import Ranks
from .._ranks.shards import local, norms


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
                "base has no learning rate, which is the flow's time step. Give it an lr."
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
            "base from this model's parameters, after any sharding, and register others, such as "
            "a loss's, on the model."
        )


def check_still_trains(model: nn.Module, base: Optimizer) -> None:
    """A trainer may change the model after the optimizer was built."""
    if not trainable(base) and any(p.requires_grad for p in model.parameters()):
        raise ValueError(
            "All of the optimizer's parameters have been frozen since it was built, and the model "
            "trains others, as happens when a trainer adds adapters. Build the optimizer after "
            "that, or use torch_stackelberg.huggingface.attach."
        )


def parameter_indices(base: Optimizer) -> dict[Tensor, int]:
    return {p: k for k, p in enumerate(p for group in base.param_groups for p in group["params"])}


def trainable(base: Optimizer) -> list[Tensor]:
    return [p for group in base.param_groups for p in group["params"] if p.requires_grad]


def largest_rate(base: Optimizer) -> float:
    return max(float(group["lr"]) for group in base.param_groups)


def gradient_norm(base: Optimizer, ranks: Ranks) -> float:
    """The norm of the gradient that the user's loop has just computed, without any loss scale."""
    pairs = [(p, g) for p in trainable(base) if (g := p.grad) is not None]
    parts = [g.detach().coalesce().values() if g.is_sparse else local(g) for _, g in pairs]
    if not parts:
        return 0.0
    scale = getattr(base, "grad_scale", None)
    norm = math.hypot(*norms(parts, [p for p, _ in pairs], ranks).tolist())
    return norm if scale is None else norm / float(scale)


def keeps_other_weights(base: Optimizer) -> bool:
    """Whether it is schedule-free, or like it: `eval()` puts other weights into the model."""
    return all(callable(getattr(base, name, None)) for name in ("train", "eval"))


@contextmanager
def at_evaluation_weights(base: Any) -> Iterator[None]:
    is_training = keeps_other_weights(base) and base.param_groups[0].get("train_mode", True)
    if is_training:
        base.eval()
    try:
        yield
    finally:
        if is_training:
            base.train()


@contextmanager
def scaled_rates(base: Optimizer, factor: float) -> Iterator[None]:
    """Scale the learning rates for a moment; schedulers never see it."""
    rates = [(group, group["lr"]) for group in base.param_groups] if factor != 1 else []
    try:
        for group, rate in rates:
            group["lr"] = rate * factor
        yield
    finally:
        for group, rate in rates:
            group["lr"] = rate
