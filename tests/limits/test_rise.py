"""The leader with `max_rise`: a model that knows one task learns another."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from ..problems import (
    BASES,
    TEST,
    assert_same,
    blobs,
    classifier,
    fitted,
    loader,
    over_tokens,
    stackelberg,
    val_loss,
    weights_of,
)

OLD, KEPT = blobs(1500, 4), blobs(600, 5)
NEW = blobs(1500, 6)[0].roll(3, 1), (blobs(1500, 6)[1] + 1) % 3  # Other features, other names


@pytest.fixture(scope="module")
def pretrained():
    return fitted(classifier(), OLD)


def build(pretrained, limit, **options):
    model = copy.deepcopy(pretrained)
    options = {"max_rise": limit, "total_steps": 120, "plan_every": None, "val": KEPT} | options
    return model, stackelberg(model, train=loader(NEW, 100), **options)


def learn(model, optimizer, steps):
    for step in steps:
        rows = slice(step % 15 * 100, step % 15 * 100 + 100)
        fitted(model, (NEW[0][rows], NEW[1][rows]), 1, optimizer=optimizer)
    return model


def unconstrained(pretrained):
    model = copy.deepcopy(pretrained)
    return learn(model, BASES["adamw"](model.parameters()), range(120))


def rise_of(model, pretrained):
    return val_loss(model, TEST) - val_loss(pretrained, TEST)


@pytest.mark.parametrize("steps", [120, 40], ids=["whole", "stopped early"])
def test_the_limit_holds_on_unseen_data_while_the_new_task_is_learnt(pretrained, steps):
    model, optimizer = build(pretrained, 0.1)
    learn(model, optimizer, range(steps))
    optimizer.finish()
    report, rise = optimizer.report(), rise_of(model, pretrained)
    assert rise < 0.13 < 0.2 < rise_of(unconstrained(pretrained), pretrained)
    assert val_loss(model, NEW) < 0.6 * val_loss(pretrained, NEW)
    assert report.target_met
    assert report.rise == pytest.approx(rise, abs=3 * report.rise_error)
    assert 0 < report.rise_error < 0.05


def test_a_slack_limit_changes_nothing(pretrained):
    model = learn(*build(pretrained, 20.0), range(120))
    assert_same(model.state_dict(), unconstrained(pretrained).state_dict())


def test_a_resumed_run_holds_to_the_first_start(pretrained):
    model, optimizer = build(pretrained, 0.1)
    learn(model, optimizer, range(50))
    twin, resumed = build(model, 0.1)
    resumed.load_state_dict(optimizer.state_dict())
    assert_same(
        *(weights_of(learn(*run, range(50, 120))) for run in ((model, optimizer), (twin, resumed)))
    )


@pytest.mark.filterwarnings("ignore:With 600 examples")
def test_a_limit_that_allows_no_learning_keeps_the_old_task(pretrained):
    model, optimizer = build(pretrained, 1e-4)
    fitted(model, (OLD[0], (OLD[1] + 1) % 3), 120, optimizer=optimizer)
    assert rise_of(model, pretrained) < 0.02
    assert "lowered the learning rate" in str(optimizer.report())


def test_a_repair_that_takes_back_most_of_the_training_warns(pretrained):
    model, contrary = copy.deepcopy(pretrained), (OLD[0], (OLD[1] + 1) % 3)
    optimizer = stackelberg(model, "adamw", contrary, KEPT, max_rise=0.05)
    fitted(model, contrary, 1, optimizer=optimizer)
    fitted(model, contrary)  # The leader does not see these steps.
    with pytest.warns(UserWarning, match="little was learnt"):
        optimizer.finish()
    assert rise_of(model, pretrained) < 0.07


def test_too_few_kept_examples_are_named_at_the_start(pretrained):
    with pytest.warns(UserWarning, match=r"too small to resolve.* About 2,000 would do"):
        build(pretrained, 0.01, val=blobs(40, 5))


@pytest.mark.parametrize("loss", [F.mse_loss, lambda out, y: (out - y).square().mean()])
def test_regression_through_a_batch_loss(loss):
    x = torch.randn(4000, 4)
    y = x[:, :1].sin() + 0.1 * torch.randn(4000, 1)
    model = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 1))
    fitted(model, (x[:1000], y[:1000]), 200, loss)
    new, kept, unseen = (
        (x[:500] + 1, -x[:500, 1:2]),
        (x[1000:1600], y[1000:1600]),
        (x[2000:], y[2000:]),
    )
    before = [loss(model(x), y).item() for x, y in (new, unseen)]
    options = {"max_rise": 0.1, "total_steps": 100, "plan_every": None}
    optimizer = stackelberg(
        model, "adamw", new, kept, batch_loss=lambda m, b: loss(m(b[0]), b[1]), **options
    )
    fitted(model, new, 100, loss, optimizer)
    after = [loss(model(x), y).item() for x, y in (new, unseen)]
    assert after[0] < 0.75 * before[0]
    assert after[1] - before[1] < 0.13


def test_a_layer_that_is_unfrozen_later_is_held_to_its_start(pretrained):
    model = copy.deepcopy(pretrained)
    groups = [{"params": model[2].parameters(), "lr": 1e-6}, {"params": model[0].parameters()}]
    model[0].requires_grad_(False)
    options = {"max_rise": 0.1, "total_steps": 120, "plan_every": None}
    optimizer = stackelberg(model, torch.optim.AdamW(groups, 0.02), NEW, KEPT, **options)
    learn(model, optimizer, range(66))
    model[0].requires_grad_(True)
    learn(model, optimizer, range(66, 120))
    saved = optimizer.state_dict()["state"][2]["origin"]
    assert torch.equal(saved, pretrained[0].weight)
    assert rise_of(model, pretrained) < 0.15


def test_records_of_one_subject_do_not_count_as_independent_evidence(pretrained):
    def error(records):
        subjects = torch.arange(60).repeat_interleave(records)
        kept = KEPT[0][subjects] + 0.01 * torch.randn(len(subjects), 6), KEPT[1][subjects]
        model, optimizer = build(pretrained, 20.0, val=kept, val_groups=subjects, total_steps=30)
        learn(model, optimizer, range(30))
        return optimizer.report().rise_error

    assert error(16) == pytest.approx(error(1), rel=0.5)  # It would be a quarter.


def test_a_loss_that_takes_its_target_first():
    def loss_fn(outputs, y):
        return F.mse_loss(y, outputs)

    x, model = torch.randn(2000, 2), nn.Linear(2, 1)
    with torch.no_grad():
        kept, new = (x, model(x) + 0.1 * torch.randn(2000, 1)), (x[:200], model(x[:200]) + 1)
    before = F.mse_loss(model(x), kept[1]).item()
    optimizer = stackelberg(model, "adamw", new, kept, loss_fn=loss_fn, max_rise=0.1)
    fitted(model, new, 40, loss_fn, optimizer)
    assert 0.03 < F.mse_loss(model(x), kept[1]).item() - before < 0.11


def sequences(data, length=16):
    count = len(data[0]) // length
    return tuple(x[: count * length].unflatten(0, (count, length)) for x in data)


@pytest.mark.filterwarnings("ignore:With .* examples")
def test_a_strong_pull_on_sequences_takes_a_whole_batch_in_every_step(pretrained):
    model, contrary, sizes = copy.deepcopy(pretrained), sequences((OLD[0], (OLD[1] + 1) % 3)), []

    def loss_fn(outputs, y):
        sizes.extend([len(y)] * torch.is_grad_enabled())
        return over_tokens(outputs, y)

    options = {"max_rise": 0.2, "total_steps": 100, "plan_every": None, "loss_fn": loss_fn}
    optimizer = stackelberg(model, "adamw", loader(contrary, 8), sequences(KEPT), **options)
    fitted(model, contrary, 60, over_tokens, optimizer)
    sizes.clear()
    fitted(model, contrary, 10, over_tokens, optimizer)
    assert optimizer.report().multiplier > 1
    assert sizes == [8] * 20  # One pass for the labels, and one for the starting outputs


def test_the_running_rise_follows_a_change_that_noise_cannot_explain(pretrained):
    """A check sees only a small part of so many kept examples."""
    model = copy.deepcopy(pretrained)
    options = {"max_rise": 50.0, "total_steps": 100, "plan_every": None}
    optimizer = stackelberg(model, torch.optim.SGD(model.parameters(), 1e-9), val=TEST, **options)
    fitted(model, NEW, 30, optimizer=optimizer)
    model[2].weight.data.neg_()
    fitted(model, NEW, 8, optimizer=optimizer)
    assert optimizer.report().rise == pytest.approx(rise_of(model, pretrained), rel=0.4)


def test_the_pull_sees_new_inputs_whose_features_keep_their_valid_values():
    """Each feature is a code that the model looks up, so it must stay a whole number."""
    old, new, kept = ((x.round(), y) for x, y in (OLD, NEW, KEPT))
    model, seen = fitted(classifier(), old), []
    optimizer = stackelberg(model, train=loader(new, 100), val=kept, max_rise=0.1, total_steps=99)
    model.register_forward_pre_hook(lambda _, args: seen.extend(args[0].tolist()))
    fitted(model, new, 20, optimizer=optimizer)
    given = set(map(tuple, torch.cat([new[0], kept[0]]).tolist()))
    blends = torch.tensor(list(set(map(tuple, seen)) - given))
    assert len(blends) > 50
    assert all(torch.isin(blends[:, k], kept[0][:, k]).all() for k in range(6))


def test_an_interrupted_end_keeps_the_push_of_a_run_that_may_go_on(pretrained):
    def interrupt(*_):
        raise KeyboardInterrupt

    model, optimizer = build(pretrained, 0.1)
    learn(model, optimizer, range(20))
    before = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    with model.register_forward_hook(interrupt), pytest.raises(KeyboardInterrupt):
        optimizer.finish()
    assert optimizer.state[model[0].weight]["leader_control"].any()
    assert_same([model.state_dict(), optimizer.state_dict()], before)
