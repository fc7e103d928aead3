"""Bases that are not like AdamW."""

import collections

import pytest
import schedulefree
import torch
import torch.nn.functional as F

from ..problems import (
    BASES,
    TEST,
    assert_same,
    backward,
    batch_at,
    classifier,
    stackelberg,
    train,
    val_loss,
    weights_of,
)


@pytest.mark.parametrize("kind", ["LBFGS", "Adagrad", "Adafactor", "Adadelta", "NAdam", "fused"])
def test_other_bases(kind):
    model = classifier()
    if kind == "fused":
        base = torch.optim.AdamW(model.parameters(), torch.tensor(0.01), fused=True)
    else:
        base = getattr(torch.optim, kind)(
            model.parameters(), 0.02, **{"max_iter": 2} if kind == "LBFGS" else {}
        )
    optimizer = stackelberg(model, base, target=0.7)
    for step in range(40):
        optimizer.step(lambda step=step: backward(model, optimizer, step))
        optimizer.load_state_dict(optimizer.state_dict())
    assert val_loss(model) <= 0.7 + 1e-6


class SharpnessAware(torch.optim.SGD):
    """Calls the closure a second time, at weights a little uphill."""

    @torch.no_grad()
    def step(self, closure):
        closure()
        parameters = self.param_groups[0]["params"]
        nudges = [0.1 * p.grad for p in parameters]
        torch._foreach_add_(parameters, nudges)
        closure()
        torch._foreach_sub_(parameters, nudges)
        super().step()


class DiagonalNewton(torch.optim.SGD):
    """Differentiates `.grad` again."""

    def step(self):
        parameters = self.param_groups[0]["params"]
        with torch.enable_grad():
            bends = torch.autograd.grad(sum(p.grad.sum() for p in parameters), parameters)
        for p, bend in zip(parameters, bends, strict=True):
            p.data -= self.param_groups[0]["lr"] * p.grad.detach() / (1 + bend.abs())


def test_a_base_that_calls_the_closure_elsewhere_takes_its_own_steps():
    def run(wrap):
        model = classifier()
        optimizer = wrap(model, SharpnessAware(model.parameters(), 0.1))
        for step in range(40):
            optimizer.step(torch.enable_grad()(lambda step=step: backward(model, optimizer, step)))
        return model

    expected = run(lambda model, base: base)
    assert_same(
        weights_of(run(lambda *both: stackelberg(*both, leader=[], alpha=0))), weights_of(expected)
    )
    assert val_loss(run(stackelberg), TEST) < 0.8 * val_loss(expected, TEST)


@pytest.mark.filterwarnings("ignore:Using backward.. with create_graph")
def test_a_base_that_differentiates_the_gradient_again_is_steered():
    model = classifier()
    optimizer = stackelberg(model, DiagonalNewton(model.parameters(), 0.3), target=0.6)
    for step in range(40):
        optimizer.zero_grad()
        F.cross_entropy(model(batch_at(step)[0]), batch_at(step)[1]).backward(create_graph=True)
        optimizer.step()
    assert max(record["multiplier"] for record in optimizer.report().history) > 0
    assert val_loss(model) <= 0.6 + 1e-6


@pytest.mark.parametrize("target", [None, 0.55])
def test_a_schedule_free_base_has_its_evaluation_weights_steered(target):
    model = classifier()
    base = schedulefree.AdamWScheduleFree(model.parameters(), 0.03)
    optimizer = stackelberg(model, base, target=target)
    optimizer.train()
    train(model, optimizer, 40)
    optimizer.eval()
    assert val_loss(model) == pytest.approx(optimizer.report().val_loss, rel=1e-3)
    assert val_loss(model) < 0.551


def test_a_rate_of_one_does_not_let_the_follower_eat_the_weights():
    def run(wrap):
        model = classifier()
        return weights_of(train(model, wrap(model, torch.optim.Adadelta(model.parameters())), 200))

    options = {"leader": [], "plan_every": None, "total_steps": 200}
    ours = run(lambda model, base: stackelberg(model, base, **options))
    assert ours.norm() > 0.85 * run(lambda model, base: base).norm()


def test_a_warm_up_from_zero_counts_its_first_step():
    model = classifier()
    optimizer = stackelberg(model)
    train(
        model, optimizer, 40, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(k / 5, 1))
    )
    assert optimizer.report().step == 40
    assert optimizer.report().trust > 0


@pytest.mark.parametrize(
    "reset",
    [lambda o: o.state.clear(), lambda o: setattr(o, "state", collections.defaultdict(dict))],
)
def test_resetting_the_state_resets_the_base(reset):
    def run(wrap):
        model = classifier()
        optimizer = wrap(model, BASES["adamw"](model.parameters()))
        train(model, optimizer, 10)
        reset(optimizer)
        return weights_of(train(model, optimizer, range(10, 20)))

    assert_same(
        run(lambda *both: stackelberg(*both, leader=[], alpha=0)), run(lambda _, base: base)
    )
