"""The leader with a target on the validation loss."""

import pytest
from torch.utils.tensorboard import SummaryWriter

from ..problems import (
    blobs,
    classifier,
    stackelberg,
    train,
    val_loss,
)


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


def test_a_target_that_training_meets_by_itself_needs_no_push():
    model = classifier()
    optimizer = stackelberg(model, target=0.9, total_steps=200)
    assert val_loss(model) > 1.1
    report = train(model, optimizer, 200) and optimizer.report()
    assert report.target_met
    assert report.limits["val_data"].steps_bound == 0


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


def test_finish_meets_the_target_of_a_run_without_a_length():
    model = classifier()
    optimizer = stackelberg(model, target=0.5, total_steps=None)
    train(model, optimizer, 12)
    assert val_loss(model) > 0.55
    optimizer.finish()
    assert 0.45 < val_loss(model) <= 0.5 + 1e-6


def test_the_report_says_what_the_repair_took():
    model = classifier()
    optimizer = stackelberg(model, target=0.5, total_steps=None)
    before = val_loss(train(model, optimizer, 12))
    optimizer.finish()
    (limit,) = optimizer.report().limits.values()
    assert limit.repaired == pytest.approx(before - val_loss(model), abs=1e-5)
    assert f"A repair at the end took {limit.repaired:.2g} off" in str(optimizer.report())
