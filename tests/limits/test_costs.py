"""What `max_rise` pushes on, what it measures, and what it says of its cost."""

import copy
import logging

import pytest
import torch
import torch.nn.functional as F

from torch_stackelberg import _progress
from torch_stackelberg._limits.tracked import LimitState

from ..problems import TEST, blobs, classifier, fitted, loader, over_tokens, stackelberg, val_loss
from .test_rise import KEPT, NEW, OLD, build, learn, rise_of, sequences

pytestmark = pytest.mark.filterwarnings("ignore:With .* examples")
CONTRARY = OLD[0], (OLD[1] + 1) % 3


@pytest.fixture(scope="module")
def pretrained():
    return fitted(classifier(), OLD)


def state_of(optimizer):
    return optimizer._planner.progress.limits["val_data"]


def test_labels_teach_what_the_starting_model_did_not_know():
    """The new task is learnt on other inputs, so the old one can be learnt beside it."""
    start, new = fitted(classifier(), OLD, 3), (NEW[0] + 4, NEW[1])
    model, optimizer = build(start, 0.0)
    fitted(model, new, 120, optimizer=optimizer)
    assert rise_of(model, start) < -0.05
    assert val_loss(model, new) < 0.7 * val_loss(start, new)
    assert not state_of(optimizer).is_memorised


@pytest.mark.parametrize(("limit", "length", "passes"), [(0.01, 8, 1), (0.5, 8, 2), (0.01, 1, 2)])
def test_sequences_that_must_end_under_their_start_are_pushed_on_labels_alone(
    pretrained, limit, length, passes
):
    data, options = sequences(KEPT, length), {"max_rise": limit, "loss_fn": over_tokens}
    planner = stackelberg(copy.deepcopy(pretrained), "adamw", data, data, **options)._planner
    state = LimitState(0.3, 0.3, rise_error=0.05, multiplier=2.0, unit=1.0)
    with planner.model.isolated():
        terms = planner.limits[0].terms(state, 0, 2.0)
    assert len(terms) == passes
    assert sum(term.factor for term in terms) == pytest.approx(2.0)


def test_labels_that_are_being_memorised_give_way_to_the_starting_outputs():
    """Each kept example has a feature of its own, by which it can be recognised."""

    def with_marks(data):
        return torch.cat([data[0], torch.randn(len(data[0]), 200)], 1), data[1]

    model = torch.nn.Linear(206, 3)
    model.weight.data = torch.eye(3, 206)
    new, kept = with_marks(CONTRARY), with_marks(blobs(120, 5))
    options = {"max_rise": 0.3, "total_steps": 200, "plan_every": None}
    optimizer = stackelberg(model, "adamw", loader(new, 100), kept, **options)
    fitted(model, new, 4, optimizer=optimizer)
    assert not state_of(optimizer).is_memorised
    fitted(model, new, 150, optimizer=optimizer)
    assert state_of(optimizer).is_memorised


def examples_measured(pretrained, kept, steps, loss_fn=F.cross_entropy, batch=100):
    """How many examples go through a slack limit's loss in each step, and the report."""
    model, sizes, counts = copy.deepcopy(pretrained), [], []

    def counted(outputs, y):
        sizes.append(len(y))
        return loss_fn(outputs, y)

    options = {"max_rise": 20.0, "total_steps": steps, "plan_every": None, "loss_fn": counted}
    optimizer = stackelberg(model, "adamw", loader(kept, batch), kept, **options)
    for _ in range(steps):
        sizes.clear()
        fitted(model, (kept[0][:batch], kept[1][:batch]), 1, loss_fn, optimizer)
        counts.append(sum(sizes))
    return counts, model, optimizer.report()


def test_a_limit_that_held_all_along_ends_with_one_pass(pretrained):
    counts, model, report = examples_measured(pretrained, KEPT, 60)
    assert max(counts[2:-1]) <= 2 * 100  # One batch shows that it is slack, with its start.
    assert counts[-1] == len(KEPT[0])
    assert report.val_loss == pytest.approx(val_loss(model, KEPT))
    assert "did not have to push" in str(report)


def test_a_short_run_does_not_measure_all_of_a_large_set_of_sequences(pretrained):
    counts, _, report = examples_measured(
        pretrained, sequences(blobs(32_000, 5)), 20, over_tokens, 4
    )
    assert sum(counts[1:]) <= 200
    assert report.target_met


def test_a_rise_above_its_limit_in_mid_run_is_open_and_not_missed(pretrained):
    model, optimizer = build(pretrained, 0.05, total_steps=40)
    verdicts, texts = [], []
    for _ in range(40):
        fitted(model, CONTRARY, 1, optimizer=optimizer)
        verdicts.append(optimizer.report().scalars("").get("target_met"))
        texts.append(str(optimizer.report()))
    assert set(verdicts) == {1.0, None}
    assert "does not hold yet" in texts[verdicts.index(None)]
    assert verdicts[-1] == 1.0
    assert "is kept" in texts[-1]


def test_the_report_counts_the_steps_that_a_limit_bound_and_slowed(pretrained):
    model, rates, pushed = copy.deepcopy(pretrained), [], []
    base = torch.optim.SGD(model.parameters(), 0.1)
    base.register_step_pre_hook(lambda *_: rates.append(base.param_groups[0]["lr"]))
    optimizer = stackelberg(model, base, val=KEPT, max_rise=0.05, total_steps=None, plan_every=None)
    for _ in range(100):
        fitted(model, CONTRARY, 1, optimizer=optimizer)
        pushed.append(optimizer.report().multiplier > 0)
    optimizer.finish()
    limit = optimizer.report().limits["val_data"]
    assert limit.steps_bound == sum(pushed)
    assert 0.2 < limit.slowdown == pytest.approx(1 - sum(rates) / 10, abs=0.02)
    assert f"learning rate by {limit.slowdown:.0%}" in str(optimizer.report())
    assert "slowdown" not in repr(limit)


def test_a_repair_reports_its_cost_and_its_progress(pretrained, caplog, monkeypatch):
    monkeypatch.setattr(_progress, "_LINE_INTERVAL", 0.0)
    model, optimizer = build(pretrained, 0.1, total_steps=None)
    learn(model, optimizer, range(10))
    model.load_state_dict(fitted(copy.deepcopy(pretrained), NEW, 20).state_dict())
    trained, rise = val_loss(model, NEW), rise_of(model, pretrained)
    with caplog.at_level(logging.WARNING, "torch_stackelberg"):
        optimizer.finish()
    limit = optimizer.report().limits["val_data"]
    assert rise_of(model, pretrained) < 0.1 < rise
    assert limit.taken_back == pytest.approx(val_loss(model, NEW) - trained, rel=0.3)
    assert limit.repaired > rise - val_loss(model, TEST) + val_loss(pretrained, TEST) - 0.1
    done, total = caplog.records[-1].args[1:]
    assert 2 < done <= total
