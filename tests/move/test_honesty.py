"""The held-out loss does not flatter, and a fault shows before training."""

import math
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg import steer

from ..problems import TRAIN, VAL, blobs, classifier, loader, stackelberg, train, weights_of


def records(subjects, each, noise):
    """Labels that can only be memorised, so that no honest loss is far under log 3."""
    x, y = torch.randn(subjects, 40), torch.arange(subjects) % 3
    x = x.repeat_interleave(each, 0) + noise * torch.randn(subjects * each, 40)
    return (x, y.repeat_interleave(each)), torch.arange(subjects).repeat_interleave(each)


def held_out_loss(val, **options):
    model = nn.Sequential(nn.Linear(40, 64), nn.ReLU(), nn.Linear(64, 3))
    return steer(model, val, loss_fn=F.cross_entropy, **options).held_out_loss


def test_near_copies_share_a_fold():
    assert held_out_loss(records(40, 5, 0.05)[0]) > 0.85 * math.log(3)


@pytest.mark.parametrize("form", [lambda data: data, loader, lambda data: list(loader(data, 16))])
def test_records_of_one_subject_share_a_fold_if_their_groups_are_given(form):
    data, groups = records(40, 5, 0.7)
    assert held_out_loss(form(data)) < 0.6 * math.log(3)
    assert held_out_loss(form(data), val_groups=groups) > 0.85 * math.log(3)


def test_a_few_tight_clusters_get_a_warning_that_names_the_argument():
    data, groups = records(9, 12, 0.02)
    with pytest.warns(UserWarning, match="Pass val_groups"):
        held_out_loss(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        held_out_loss(data, val_groups=[f"patient {k}" for k in groups])


@pytest.mark.parametrize(
    ("groups", "message"),
    [([1, 2], "one id for each of the 90"), ([math.nan] * 90, r"val_groups\[0\] is nan")],
)
def test_groups_that_do_not_fit_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        stackelberg(classifier(), val_groups=groups)


def test_trusted_rows_in_the_training_set_are_counted_at_construction():
    val = torch.cat([VAL[0], TRAIN[0][:17]]), torch.cat([VAL[1], (TRAIN[1][:17] + 1) % 3])
    with pytest.warns(UserWarning, match=r"^17 of the 107 .* remove those rows"):
        stackelberg(classifier(), val=val)


def test_one_faulty_trusted_example_stops_the_first_step():
    x, y = blobs(900, 2)
    y[777], model = 5, classifier()
    before = weights_of(model)
    with pytest.raises(ValueError, match="out of bounds.* row 777 "):
        train(model, stackelberg(model, val=loader((x, y))), 1)
    assert torch.equal(weights_of(model), before)


def test_a_move_that_fails_at_the_end_keeps_the_trained_weights_and_says_how_to_go_on():
    faults = []

    def loss(outputs, y):
        if faults and torch.is_grad_enabled():
            raise faults.pop()
        return F.cross_entropy(outputs, y)

    model, twin = classifier(), classifier()
    optimizer = stackelberg(model, loss_fn=loss, plan_every=None, total_steps=10)
    train(twin, undisturbed := stackelberg(twin, plan_every=None, total_steps=10), 10)
    train(model, optimizer, 9)
    faults.append(OSError("The disk is gone."))
    with (
        pytest.warns(RuntimeWarning, match=r"optimizer.finish\(\)"),
        pytest.raises(OSError, match="disk"),
    ):
        train(model, optimizer, [9])
    optimizer.finish()
    assert torch.equal(weights_of(model), weights_of(twin))
    assert optimizer.report() == undisturbed.report()


def test_steer_with_the_training_set_makes_the_optimizers_own_move():
    model = classifier()
    optimizer = stackelberg(model, total_steps=None, plan_every=None, budget=None)
    twin = classifier()
    twin.load_state_dict(train(model, optimizer, 30).state_dict())
    optimizer.finish()
    steer(twin, loader(VAL), loss_fn=F.cross_entropy, train_data=loader(TRAIN))
    assert torch.equal(weights_of(twin), weights_of(model))


def test_the_report_does_not_describe_weights_that_have_been_replaced():
    model = classifier()
    optimizer = stackelberg(model, total_steps=5)
    train(model, optimizer, 5)
    assert optimizer.report().held_out_loss > 0
    model.load_state_dict(classifier().state_dict())
    with pytest.warns(UserWarning, match="other weights since the run ended"):
        report = optimizer.report()
    assert (report.held_out_loss, report.trust, math.isnan(report.val_loss)) == (None, None, True)
