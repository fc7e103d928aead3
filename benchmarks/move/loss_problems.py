"""Made-up problems whose losses are not a single one of torch's criteria.

The training targets come from a cheap source that is biased, and the trusted ones are right.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.common.tasks import Pair

INPUTS = 8
_LEVELS = torch.tensor([0.1, 0.5, 0.9])


@dataclass(frozen=True)
class LossProblem:
    """`targets(x, signal, is_trusted)` gives the targets, where `signal` has 4 smooth columns."""

    outputs: int
    targets: Callable[[Tensor, Tensor, bool], Tensor]
    loss: Callable[[nn.Module, Pair], Tensor]

    def sets(self, seed: int, trusted: int) -> tuple[Pair, Pair, Pair]:
        """The training set, the trusted set and the test set."""
        torch.manual_seed(seed)
        x = torch.randn(7000, INPUTS)
        signal = torch.tanh(x @ torch.randn(INPUTS, 6) / 3) @ torch.randn(6, 4)
        signal = (signal - signal.mean(0)) / signal.std(0)
        cheap, right = self.targets(x, signal, False), self.targets(x, signal, True)
        val = slice(4000, 4000 + trusted)
        return (x[:4000], cheap[:4000]), (x[val], right[val]), (x[5000:], right[5000:])

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        hidden = nn.Linear(INPUTS, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU()
        return nn.Sequential(*hidden, nn.Linear(64, self.outputs))


def _numbers(x: Tensor, signal: Tensor, is_trusted: bool) -> Tensor:
    if is_trusted:
        return signal + 0.3 * torch.randn_like(signal)
    return 0.7 * signal - 1 + 0.3 * x[:, :4] + 0.02 * torch.randn_like(signal)


def _with_gaps(x: Tensor, signal: Tensor, is_trusted: bool) -> Tensor:
    return _numbers(x, signal, is_trusted).masked_fill(torch.rand_like(signal) < 0.4, math.nan)


def _counts(x: Tensor, signal: Tensor, is_trusted: bool) -> Tensor:
    return torch.poisson(
        (1.5 + 0.7 * signal if is_trusted else 0.5 * signal + 0.2 * x[:, :4]).exp()
    )


def _class_and_number(x: Tensor, signal: Tensor, is_trusted: bool) -> Tensor:
    logits = signal[:, 1:] + (0 if is_trusted else torch.tensor([1.0, 0, -1]) + 0.5 * x[:, :3])
    return torch.stack([logits.argmax(1).float(), _numbers(x, signal, is_trusted)[:, 0]], 1)


def _energy_and_forces(x: Tensor, signal: Tensor, is_trusted: bool) -> Tensor:
    stiffness, offset = (1.0, -3.0) if is_trusted else (0.7, 0.0)
    energy = stiffness * torch.log(torch.cosh(x)).sum(1, keepdim=True) + offset
    return torch.cat([energy, -stiffness * x.tanh()], 1)


def _pinball(model: nn.Module, batch: Pair) -> Tensor:
    errors = batch[1][:, :1] - model(batch[0])
    return torch.maximum(_LEVELS * errors, (_LEVELS - 1) * errors).mean()


def _gaussian(model: nn.Module, batch: Pair) -> Tensor:
    mean, variance = model(batch[0]).unbind(1)
    return F.gaussian_nll_loss(mean, batch[1][:, 0], F.softplus(variance), full=True)


def _laplace(model: nn.Module, batch: Pair) -> Tensor:
    centre, log_scale = model(batch[0]).unbind(1)
    return -torch.distributions.Laplace(centre, log_scale.exp()).log_prob(batch[1][:, 0]).mean()


def _poisson(model: nn.Module, batch: Pair) -> Tensor:
    return F.poisson_nll_loss(model(batch[0]), batch[1], full=True)


def _masked(model: nn.Module, batch: Pair) -> Tensor:
    is_known = batch[1].isfinite()
    return ((model(batch[0]) - batch[1].nan_to_num()).square() * is_known).sum() / is_known.sum()


def _two_tasks(model: nn.Module, batch: Pair) -> Tensor:
    outputs, y = model(batch[0]), batch[1]
    return F.cross_entropy(outputs[:, :3], y[:, 0].long()) + F.mse_loss(outputs[:, 3], y[:, 1])


def _focal(model: nn.Module, batch: Pair) -> Tensor:
    logs = model(batch[0]).log_softmax(1).gather(1, batch[1][:, :1].long())
    return (-((1 - logs.exp()) ** 2) * logs).mean()


def _with_forces(model: nn.Module, batch: Pair) -> Tensor:
    x, y = batch[0].clone().requires_grad_(), batch[1]
    energy = model(x)
    (slope,) = torch.autograd.grad(energy.sum(), x, create_graph=True)
    return F.mse_loss(energy, y[:, :1]) + 10 * F.mse_loss(-slope, y[:, 1:])


LOSS_PROBLEMS = {
    "energies and forces": LossProblem(1, _energy_and_forces, _with_forces),
    "a class and a number": LossProblem(4, _class_and_number, _two_tasks),
    "three quantiles": LossProblem(3, _numbers, _pinball),
    "Gaussian likelihood": LossProblem(2, _numbers, _gaussian),
    "Laplace likelihood": LossProblem(2, _numbers, _laplace),
    "Poisson likelihood": LossProblem(4, _counts, _poisson),
    "masked targets": LossProblem(4, _with_gaps, _masked),
    "focal loss": LossProblem(3, _class_and_number, _focal),
}
