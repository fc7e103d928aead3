"""The `torch.optim` contract, over the three algorithms, each with a base of another kind."""

import copy
import io
import pickle
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler

from ..problems import (
    ALGORITHMS,
    BASES,
    TRAIN,
    VAL,
    assert_same,
    backward,
    batch_at,
    classifier,
    loader,
    stackelberg,
    train,
    val_loss,
    weights_of,
)


@pytest.fixture(params=zip(ALGORITHMS, BASES, strict=True), ids="-".join)
def variant(request):
    return dict(zip(("algorithm", "base"), request.param, strict=True))


def plain(variant, steps=40, noisy=False):
    model = classifier(noisy)
    return train(model, BASES[variant["base"]](model.parameters()), steps)


def test_with_both_agents_off_it_is_the_base(variant):
    model = classifier(noisy=True)
    train(model, stackelberg(model, leader=[], alpha=0, **variant), 45)
    assert_same(model.state_dict(), plain(variant, 45, noisy=True).state_dict())


def test_a_slack_target_changes_nothing(variant):
    model = classifier(noisy=True)
    optimizer = stackelberg(model, target=10.0, alpha=0, **variant)
    assert_same(train(model, optimizer, 40).state_dict(), plain(variant, noisy=True).state_dict())
    assert (optimizer.report().target_met, optimizer.report().multiplier) == (True, 0)


def test_both_agents_act_and_steps_go_on_past_the_end(variant):
    model = classifier()
    optimizer = stackelberg(model, **variant)
    assert isinstance(optimizer, torch.optim.Optimizer)
    train(model, optimizer, 40)
    for p in model.parameters():
        assert set(optimizer.state[p]) == {"leader_control", "follower_control"}
        assert all(u.shape == (2, *p.shape) and u.any() for u in optimizer.state[p].values())
    assert optimizer.report().val_loss == pytest.approx(val_loss(model), rel=1e-5)
    assert val_loss(model) < 0.9 * val_loss(plain(variant))
    before = weights_of(model)
    train(model, optimizer, range(40, 50))
    assert 0 < (weights_of(model) - before).norm() < 10


def test_a_binding_target_holds(variant):
    model = classifier(noisy=True)
    optimizer = stackelberg(model, target=0.55, total_steps=150, plan_every=25, **variant)
    train(model, optimizer, 150)
    assert 0.9 * 0.55 <= val_loss(model) <= 0.55 + 1e-6 < val_loss(plain(variant, 150, noisy=True))
    assert optimizer.report().target_met is True


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("goal", [{}, {"target": 0.6}, {"max_rise": 0.5}], ids=str)
def test_resuming_through_a_file_is_exact(variant, dtype, goal):
    def build():
        model = classifier(noisy=True).to(dtype)
        data = (loader((x.to(dtype), y), shuffle=True) for x, y in (TRAIN, VAL))
        optimizer = stackelberg(
            model, variant["base"], *data, algorithm=variant["algorithm"], budget=1, **goal
        )
        return model, optimizer, lr_scheduler.CosineAnnealingLR(optimizer, 50)

    parts, files = build(), {}
    for step in range(42):
        if step in (0, 15, 38):  # At the start, between plans, and in the leader's last phase
            torch.save([part.state_dict() for part in parts], files.setdefault(step, io.BytesIO()))
        train(*parts[:2], [step], parts[2])
    assert parts[1].report().val_loss < 1.0
    for step, file in files.items():
        resumed = build()
        for part, state in zip(
            resumed, torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True
        ):
            part.load_state_dict(state)
        train(*resumed[:2], range(step, 42), resumed[2])
        assert_same([part.state_dict() for part in resumed], [part.state_dict() for part in parts])


def surroundings(model):
    return copy.deepcopy([
        torch.get_rng_state(),
        random.getstate(),
        np.random.get_state()[1].tolist(),
        list(model.buffers()),
        [module.training for module in model.modules()],
        [p.grad for p in model.parameters()],
    ])  # fmt: skip


@pytest.mark.parametrize("fault", [None, RuntimeError, KeyboardInterrupt])
def test_planning_leaves_no_trace(variant, fault):
    calls, fails_at = [], []

    def loss(model, batch):
        calls.append((random.random(), np.random.rand()))
        value = F.cross_entropy(model(batch[0]), batch[1])
        if len(calls) in fails_at:
            raise fault
        return value

    model = classifier(noisy=True)
    model[2].eval()
    optimizer = stackelberg(model, batch_loss=loss, target=0.3, plan_every=1, **variant)
    train(model, optimizer, 3)
    backward(model, optimizer, 3)
    before, state = surroundings(model), copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    if fault:
        fails_at.append(len(calls) + 3)
        with pytest.raises(fault):
            optimizer.step()
        assert_same([model.state_dict(), optimizer.state_dict()], state)
        assert_same(surroundings(model), before)
    count = len(calls)
    optimizer.step()
    assert len(calls) > count + 3
    assert_same(surroundings(model), before)


def test_closures_and_gradient_modes_give_the_same_run(variant):
    def run(step):
        model = classifier()
        optimizer = stackelberg(model, target=0.6, **variant)
        for k in range(40):
            step(model, optimizer, k)
        return weights_of(model)

    def within(mode):
        def step(model, optimizer, k):
            backward(model, optimizer, k)
            with mode():
                optimizer.step()

        return step

    def by_closure(model, optimizer, k):
        assert optimizer.step(lambda: backward(model, optimizer, k)).requires_grad

    expected = run(within(torch.enable_grad))
    for step in (
        by_closure,
        within(torch.no_grad),
        within(torch.inference_mode),
        within(lambda: torch.autocast("cpu")),
    ):
        assert torch.equal(run(step), expected)


SCHEDULERS = {
    "one_cycle": lambda o: lr_scheduler.OneCycleLR(o, 0.03, total_steps=41),
    "warm_up": lambda o: lr_scheduler.LambdaLR(
        o, lambda k: min(k / 8, (1 + np.cos(np.pi * k / 39).item()) / 2)
    ),
    "plateau": lambda o: lr_scheduler.ReduceLROnPlateau(o, factor=0.8, patience=8),
}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_schedulers_drive_the_base_also_after_a_load(variant, name):
    def run(wrap):
        model = classifier()
        base = BASES[variant["base"]](model.parameters())
        optimizer = wrap(model, base)
        scheduler, settings = SCHEDULERS[name](optimizer), []
        for step in range(40):
            if step == 10:
                optimizer.load_state_dict(optimizer.state_dict())
            train(model, optimizer, [step])
            scheduler.step(*[1.0][: name == "plateau"])
            settings.append({**base.param_groups[0], "params": None})
        return settings, val_loss(model)

    expected, plain_loss = run(lambda model, base: base)
    found, loss = run(lambda model, base: stackelberg(model, base, algorithm=variant["algorithm"]))
    assert found == expected
    assert loss < plain_loss


def test_copies_and_pickles_continue_alike(variant):
    model = classifier()
    optimizer = stackelberg(model, **variant)
    train(model, optimizer, 10, lr_scheduler.StepLR(optimizer, 5))
    twins = [copy.deepcopy((model, optimizer)), pickle.loads(pickle.dumps((model, optimizer)))]
    expected = weights_of(train(model, optimizer, range(10, 40)))
    for twin in twins:
        assert torch.equal(weights_of(train(*twin, range(10, 40))), expected)
    assert "StackelbergOptimizer" in repr(optimizer)


def test_parameters_added_and_cast_in_mid_run(variant):
    model = classifier()
    base = BASES[variant["base"]](model[2].parameters())

    def loss(model, batch):
        return F.cross_entropy(model(batch[0].to(model[0].weight)), batch[1])

    optimizer = stackelberg(model, base, algorithm=variant["algorithm"], batch_loss=loss)
    optimizer.load_state_dict(optimizer.state_dict())
    model.double()
    first = model[0].weight.clone()
    train(model, optimizer, 10)
    assert torch.equal(model[0].weight, first)
    optimizer.add_param_group({"params": model[0].parameters()})
    train(model, optimizer, range(10, 40))
    assert len(base.param_groups) == 2
    assert all(
        u.any() and u.dtype == torch.float64 for u in optimizer.state[model[0].weight].values()
    )


class Oddities(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.late, self.unused = classifier(), nn.Linear(6, 3), nn.Linear(2, 2)
        self.scalar, self.zeros = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.zeros(3))
        self.dead, self.empty = nn.Parameter(torch.ones(3)), nn.Parameter(torch.ones(0))
        self.uses_late = False

    def forward(self, x):
        output = self.scalar * self.body(x) + self.zeros + 0 * self.dead + self.empty.sum()
        return output + self.late(x) if self.uses_late else output


@pytest.mark.parametrize("target", [None, 0.6])
def test_unused_late_scalar_and_zero_parameters(variant, target):
    model = Oddities()
    unused, late = model.unused.weight.clone(), model.late.weight.clone()
    optimizer = stackelberg(model, target=target, **variant)
    train(model, optimizer, 15)
    assert torch.equal(model.late.weight, late)
    model.uses_late = True
    train(model, optimizer, range(15, 40))
    assert torch.equal(model.unused.weight, unused)
    assert not torch.equal(model.late.weight, late)
    assert val_loss(model) < 0.7


def test_gradient_scaler_and_autocast_reach_the_terminal_time_despite_overflows(variant):
    model = classifier()
    optimizer, scaler = stackelberg(model, **variant), torch.amp.GradScaler("cpu", 2.0**24)
    for step in range(40):
        x, y = batch_at(step)
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = F.cross_entropy(model(x), y)
        scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**21  # Several steps were skipped.
    assert optimizer.report().step == 40
    assert optimizer.report().val_loss == pytest.approx(val_loss(model), rel=1e-5)


@pytest.mark.parametrize("poisoned", ["training loss", "gradient of the validation loss"])
def test_a_control_that_is_not_finite_never_reaches_the_weights(variant, poisoned):
    def loss(model, batch):
        kink = (model[0].bias - model[0].bias.detach()).abs().sqrt().sum()  # 0, with a NaN gradient
        hit = model.training == (poisoned == "training loss")
        return F.cross_entropy(model(batch[0]), batch[1]) + (kink if hit else 0)

    model = classifier()
    optimizer = stackelberg(model, batch_loss=loss, target=0.6, plan_every=6, **variant)
    with pytest.warns((RuntimeWarning, UserWarning)) as caught:
        train(model, optimizer, 40)
    assert any("was dropped" in str(warning.message) for warning in caught)
    assert weights_of(model).isfinite().all()
    assert all(u.isfinite().all() for entry in optimizer.state.values() for u in entry.values())


def test_hooks_run():
    model, calls = classifier(), []
    optimizer = stackelberg(model)
    for name in ("step", "state_dict", "load_state_dict"):
        for when in ("pre", "post"):
            getattr(optimizer, f"register_{name}_{when}_hook")(
                lambda *_, tag=(name, when): calls.append(tag)
            )
    train(model, optimizer, 1)
    optimizer.load_state_dict(optimizer.state_dict())
    assert len(calls) == len(set(calls)) == 6
