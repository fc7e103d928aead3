"""What the agents do in a training loop, and how bad input is refused."""

import copy
import math
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.profiler import profile
from torch.utils.tensorboard import SummaryWriter

from benchmarks.accuracy import ours
from benchmarks.memory import live_tensor_bytes
from benchmarks.rivals import plain_family
from benchmarks.tasks import Setup, load_task
from torch_stackelberg import ExactPlan, StackelbergOptimizer

from .problems import (
    ALGORITHMS,
    TRAIN,
    VAL,
    assert_same,
    backward,
    batch_at,
    blobs,
    classifier,
    loader,
    stackelberg,
    train,
    val_loss,
    weights_of,
)
from .quadratic import Point, quadratic_data, quadratic_loss


@pytest.mark.skipif(
    not Path("data/FashionMNIST/raw").is_dir(), reason="needs Fashion-MNIST in data/"
)
def test_defaults_gain_eight_points_on_flipped_labels():
    setup, gains = Setup("mlp", "cosine"), []
    for seed in range(3):
        task = load_task("flip", seed)
        gains.append(ours(task, setup, seed) - plain_family(task, setup, seed)["plain"])
    assert sum(gains) / 3 >= 8


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("slices", [1, 2, 4])
def test_the_follower_decays_flat_directions_and_spares_curved_ones(algorithm, slices):
    model, data = Point([1.0, 1.0]), quadratic_data([[0.0, 0.0], [0.0, 9.0]], [1.0, 1.0])
    data = [{key: value.double() for key, value in data[0].items()}]
    options = {"leader": [], "alpha": 0.002, "beta": 2.0, "algorithm": algorithm, "slices": slices}
    optimizer = StackelbergOptimizer(
        model,
        data,
        data,
        batch_loss=quadratic_loss,
        total_steps=100,
        lr=0.1,
        plan_every=2,
        **options,
    )
    for _ in range(100):
        optimizer.zero_grad()
        quadratic_loss(model, data[0]).backward()
        optimizer.step()
    flat, curved = (optimizer.state[model.theta]["follower_control"][0] / model.theta).tolist()
    assert flat == pytest.approx(-0.001, rel=0.01)
    assert -0.0007 < curved < 0
    assert model.theta[0].item() == pytest.approx(math.exp(-0.001 * 0.1 * 100), abs=2e-3)


def test_each_agent_keeps_to_its_coordinates():
    model = classifier()
    mask = torch.arange(16) < 5
    optimizer = stackelberg(model, leader={"2.*": True, "0.bias": mask})
    train(model, optimizer, 40)
    for name, p in model.named_parameters():
        owned = mask if name == "0.bias" else torch.tensor(name.startswith("2."))
        leader, follower = (
            optimizer.state[p][f"{role}_control"][0] != 0 for role in ("leader", "follower")
        )
        assert (leader == owned).all()
        assert (follower == ~owned).all()


def test_the_leader_trusts_data_only_as_far_as_it_disagrees_with_training():
    trust = {}
    for flip in (0.0, 0.45):
        model, data = classifier(), blobs(3000, 1, flip)
        optimizer = stackelberg(model, train=data, val=blobs(500, 2), total_steps=100)
        for _ in range(100):
            optimizer.zero_grad()
            F.cross_entropy(model(data[0]), data[1]).backward()
            optimizer.step()
        trust[flip] = optimizer.report().trust
    assert trust[0.0] < 0.3 < 0.6 < trust[0.45]


def test_a_leader_that_overshoots_the_target_gives_the_excess_back():
    model = classifier()
    optimizer = stackelberg(model, target=0.6)
    overshot, fit = val_loss(train(model, optimizer, 39)), val_loss(model, TRAIN)
    train(model, optimizer, [39])
    assert overshot < 0.5 < 0.57 < val_loss(model) <= 0.6
    assert val_loss(model, TRAIN) < fit


def test_without_memory_to_look_ahead_the_agents_still_act(monkeypatch):
    monkeypatch.setattr("torch_stackelberg._optimizer.look_ahead.free_bytes", lambda device: 1000)
    model = classifier()
    optimizer = stackelberg(model, target=0.6)
    with pytest.warns(RuntimeWarning, match="too little free memory"):
        train(model, optimizer, 40)
    assert optimizer.report().target_met
    assert optimizer.state[model[0].weight]["follower_control"].all()


def test_finish_ends_a_run_early_and_only_once():
    model = classifier()
    optimizer = stackelberg(model, total_steps=1000)
    before = val_loss(train(model, optimizer, 30))
    optimizer.finish()
    finished = weights_of(model)
    optimizer.finish()
    assert val_loss(model) < 0.9 * before
    assert torch.equal(weights_of(model), finished)


@pytest.mark.parametrize("base", ["sgd", "adamw"])
@pytest.mark.parametrize("target", [0.0, -1.0, 1e-9])
def test_an_unreachable_target_warns_and_leaves_a_usable_model(base, target):
    model = classifier()
    optimizer = stackelberg(model, base, target=target, total_steps=200, plan_every=50)
    with pytest.warns(UserWarning, match="was not reached"):
        train(model, optimizer, 200)
    report, (x, y) = optimizer.report(), blobs(300, 3)
    assert report.target_met is False
    assert max(record["multiplier"] for record in report.history) < 50
    assert (model(x).argmax(1) == y).float().mean() > 0.7


def test_a_small_control_moves_bfloat16_weights_by_the_right_amount():
    model = nn.Linear(500, 1, bias=False).bfloat16()
    data = (torch.zeros(4, 500).bfloat16(), torch.zeros(4, 1).bfloat16())
    before = weights_of(model).float().norm()
    options = {"loss_fn": F.mse_loss, "leader": [], "plan_every": 10}
    optimizer = StackelbergOptimizer(model, data, data, total_steps=500, lr=0.02, **options)
    for _ in range(500):
        optimizer.zero_grad()
        F.mse_loss(model(data[0]), data[1]).backward()
        optimizer.step()
    assert weights_of(model).float().norm() / before == pytest.approx(math.exp(-0.1), abs=0.02)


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


def test_a_compiled_model_and_a_compiled_step_train_like_eager_ones():
    eager, model = classifier(), classifier()
    train(eager, stackelberg(eager, leader="2"), 40)
    compiled = torch.compile(model, backend="aot_eager")
    optimizer = stackelberg(compiled, leader="2")
    step = torch.compile(lambda: optimizer.step(), backend="aot_eager")
    for k in range(40):
        backward(compiled, optimizer, k)
        step()
    torch.testing.assert_close(weights_of(model), weights_of(eager), atol=1e-4, rtol=0)


def test_bfloat16_autocast_around_the_whole_step():
    model = classifier()
    optimizer = stackelberg(model, target=0.6)
    for step in range(40):
        with torch.autocast("cpu", torch.bfloat16):
            train(model, optimizer, [step])
    assert 0.5 < val_loss(model) <= 0.6 + 1e-6


def test_autocast_inside_the_loss_sees_the_planned_weights():
    def loss(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return F.cross_entropy(model(batch[0]), batch[1])

    plain, mixed = classifier(), classifier()
    train(plain, stackelberg(plain), 40)
    train(mixed, stackelberg(mixed, batch_loss=loss), 40)
    assert val_loss(mixed) == pytest.approx(val_loss(plain), abs=0.02)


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


@pytest.mark.parametrize(("step", "is_steered"), [(4, False), (93, True)])
def test_steps_between_plans_read_nothing_back_from_the_device(step, is_steered):
    model = classifier()
    optimizer = stackelberg(model, "sgd", total_steps=100, plan_every=100)
    train(model, optimizer, step)
    backward(model, optimizer, step)
    with profile() as recorded:
        optimizer.step()
        optimizer.zero_grad()
    operators = {event.name for event in recorded.events()}
    assert "aten::_foreach_add_" in operators
    assert ("aten::_foreach_sub" in operators) == is_steered
    assert not operators & {"aten::item", "aten::_local_scalar_dense", "aten::linear"}


def test_memory_stays_flat_over_200_plans():
    model = classifier(noisy=True)
    optimizer = stackelberg(model, total_steps=1000, plan_every=1, target=0.3)
    train(model, optimizer, 10)
    before = live_tensor_bytes()
    train(model, optimizer, range(10, 214))
    assert live_tensor_bytes() <= before


def test_report_goes_to_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    model = classifier()
    optimizer = stackelberg(model, target=0.6)
    with SummaryWriter(tmp_path) as writer:
        for step in range(40):
            train(model, optimizer, [step])
            for name, value in optimizer.report().scalars().items():
                writer.add_scalar(name, value, step)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("stackelberg/val_loss")[-1].value == pytest.approx(val_loss(model))
    assert max(event.value for event in events.Scalars("stackelberg/leader_effort")) > 0


class Once:
    def __init__(self):
        self.batches = iter([batch_at(0)] * 3)

    def __iter__(self):
        return self.batches


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train": []}, "train_data is empty"),
        ({"val": loader((VAL[0][:0], VAL[1][:0]))}, "val_data is empty"),
        ({"train": iter(loader(TRAIN))}, "one-shot iterator"),
        ({"val": Once()}, "one-shot iterator"),
        ({"val": 3}, "val_data is a int"),
        ({"val": (VAL[0] * math.nan, VAL[1])}, "validation loss is not finite"),
        ({"val": [{"x": VAL[0]}]}, "batch_loss=f"),
        ({"loss_fn": nn.CrossEntropyLoss(reduction="none")}, "must be a scalar"),
        ({"batch_loss": lambda model, batch: 1.0}, "must be a scalar"),
        ({"leader": ["head.*"]}, "matches no parameter"),
        ({"base": torch.optim.SGD(classifier().parameters())}, "do not belong to the model"),
        ({"base": torch.optim.AdamW}, "not an optimizer"),
        ({"lr": 0.1}, "only for the default base"),
        ({"base": None, "lr": -1}, "lr=-1"),
        ({"total_steps": 0}, "total_steps=0"),
        ({"slices": 0}, "slices=0"),
        ({"beta": 0}, "beta=0"),
        ({"target": math.inf}, "target=inf"),
        ({"algorithm": "2"}, "Choose one of"),
        ({"plan": ExactPlan()}, "Use SGD"),
        ({"plan": ExactPlan(), "base": None, "slices": 7}, "must divide"),
    ],
)
def test_bad_input_is_refused_and_the_model_kept(options, message):
    model = classifier(noisy=True)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((ValueError, TypeError), match=message):
        stackelberg(model, **options)
    assert_same(model.state_dict(), before)


def test_a_validation_loss_that_turns_nan_stops_the_step_and_loses_nothing():
    model, val = classifier(), (VAL[0].clone(), VAL[1])
    optimizer = stackelberg(model, val=val, plan_every=1)
    train(model, optimizer, 5)
    backward(model, optimizer, 5)
    val[0].fill_(math.nan)
    before = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    for call in (optimizer.step, optimizer.finish):
        with pytest.raises(ValueError, match="validation loss is not finite"):
            call()
    assert_same([model.state_dict(), optimizer.state_dict()], before)
