"""What the optimizer adds to a step, counted in operations, passes and bytes."""

import collections

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.profiler import profile
from torch.utils.checkpoint import checkpoint

from benchmarks.common.memory import live_tensor_bytes

from ..problems import (
    TEST,
    TRAIN,
    backward,
    blobs,
    classifier,
    loader,
    stackelberg,
    train,
    weights_of,
)


def test_memory_stays_flat_over_200_plans():
    model = classifier(noisy=True)
    optimizer = stackelberg(model, total_steps=1000, plan_every=1, target=0.3)
    train(model, optimizer, 10)
    before = live_tensor_bytes()
    train(model, optimizer, range(10, 214))
    controls = 2 * 2 * weights_of(model).nbytes  # They take memory only once they act.
    assert live_tensor_bytes() <= before + controls


def deep(layers, dtype=torch.float32):
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(6, 96), *[nn.Linear(96, 96) for _ in range(layers)], nn.Linear(96, 3)
    ).to(dtype)


def loss_of(model, batch):
    return F.cross_entropy(model(batch[0].to(model[0].weight)), batch[1])


def operations(*actions):
    """The calls of torch's operators, without those that the operators make themselves."""
    with profile() as recorded:
        for action in actions:
            action()
    names = [(event.name, getattr(event.cpu_parent, "name", "")) for event in recorded.events()]
    return collections.Counter(
        name
        for name, parent in names
        if name.startswith("aten::") and not parent.startswith("aten::")
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("target", [None, 0.1])
def test_a_step_between_plans_reads_nothing_back_and_is_the_same_for_any_depth(dtype, target):
    def counts(layers):
        model = deep(layers, dtype)
        base = torch.optim.SGD(model.parameters(), 0.01, foreach=True)
        options = {"target": target, "alpha": 2.0, "plan_every": None, "total_steps": 20}
        optimizer = stackelberg(model, base, batch_loss=loss_of, **options)
        backward(train(model, optimizer, 12), optimizer, 12)
        found = operations(optimizer.step, optimizer.zero_grad)
        return {name: count for name, count in found.items() if name != "aten::select"}

    few = counts(2)
    assert few == counts(8)
    assert ("aten::_foreach_sub" in few) == (target is not None)
    assert not few.keys() & {"aten::item", "aten::_local_scalar_dense", "aten::linear"}


@pytest.mark.parametrize(
    ("options", "copies"),
    [({}, 0), ({"target": 9.0}, 0), ({"target": 0.1}, 1), ({"max_rise": 9.0}, 1)],
)
def test_an_idle_control_takes_no_memory(options, copies):
    stackelberg(deep(1), **options)  # A table that all runs share is made on first use.
    model = deep(4)
    train(model, base := torch.optim.SGD(model.parameters(), 0.01), 1)
    before = live_tensor_bytes()
    optimizer = stackelberg(model, base, plan_every=None, **options)
    train(model, optimizer, 30)
    assert (live_tensor_bytes() - before) / weights_of(model).nbytes == pytest.approx(
        copies, abs=0.3
    )
    assert optimizer.state[model[1].weight]["leader_control"].shape == (2, 96, 96)


def passes_of(model, steps, **options):
    """For each pass of ours: its examples, and whether it took a gradient."""
    seen = []

    def loss(model, batch):
        seen.append((len(batch[1]), torch.is_grad_enabled()))
        return loss_of(model, batch)

    optimizer = stackelberg(model, batch_loss=loss, total_steps=steps, plan_every=None, **options)
    train(model, optimizer, 1)
    seen.clear()
    train(model, optimizer, range(1, steps))
    return seen


def test_the_budget_caps_the_gradients_of_the_move():
    gradients = sum(has_graph for _, has_graph in passes_of(deep(2), 200, budget=0.1))
    assert 0 < gradients <= 20


@pytest.mark.parametrize("options", [{}, {"target": 0.5}, {"max_rise": 0.5}])
def test_no_pass_is_larger_than_the_users(options):
    seen = passes_of(deep(2), 30, train=loader(TRAIN, 16), val=blobs(400, 2), **options)
    assert max(size for size, _ in seen) == 16


@pytest.mark.parametrize("options", [{}, {"target": 0.3}, {"max_rise": 3.0}])
def test_passes_stay_within_a_tiny_batch_of_the_user(options):
    model, sizes = deep(2), []
    data = {"train": loader(TRAIN, 2), "val": loader(blobs(24, 2), 2)}
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    optimizer = stackelberg(model, total_steps=4, plan_every=None, **data, **options)
    for rows in torch.arange(8).view(4, 2):
        optimizer.zero_grad()
        F.cross_entropy(model(TRAIN[0][rows]), TRAIN[1][rows]).backward()
        optimizer.step()
    assert max(sizes) == 2


def test_a_million_trusted_examples_cost_no_more_than_a_sample():
    many = tuple(x.repeat(340, *[1] * (x.ndim - 1)) for x in TEST)
    # About 37,000, with room for the longest move that the budget allows
    assert sum(size for size, _ in passes_of(deep(2), 10, val=many)) < 60_000


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_stays_on_in_our_gradients(reentrant):
    unchecked = []

    class Checkpointed(nn.Sequential):
        def forward(self, x):
            unchecked.append(torch.is_grad_enabled() and not self.training)
            x = self[0](x)
            x = (
                checkpoint(self[1], x, use_reentrant=reentrant)
                if self.training and x.requires_grad
                else self[1](x)
            )
            return self[2](x)

    model = Checkpointed(
        nn.Linear(6, 16),
        nn.Sequential(nn.Linear(16, 64), nn.GELU(), nn.Linear(64, 16)),
        nn.Linear(16, 3),
    )
    optimizer = stackelberg(model, total_steps=None, plan_every=None)
    inner = train(model, optimizer, 30)[1][0].weight.clone()
    unchecked.clear()
    optimizer.finish()
    assert unchecked
    assert not any(unchecked)
    assert not torch.equal(model[1][0].weight, inner)
