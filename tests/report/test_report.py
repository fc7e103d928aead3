"""What a user learns from the report of a real move."""

import copy
import dataclasses
import json
import math

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import f1_score
from torch import nn

from torch_stackelberg import steer

from ..problems import (
    TEST,
    TRAIN,
    VAL,
    blobs,
    classifier,
    fitted,
    loader,
    stackelberg,
    train,
    weights_of,
)


def accuracy(outputs, targets):
    return (outputs.argmax(-1) == targets).double().mean().item()


def macro_f1(outputs, targets):
    return f1_score(targets, outputs.argmax(1), average="macro")


def steered(model, val=VAL, **options):
    options = ({} if "batch_loss" in options else {"loss_fn": F.cross_entropy}) | options
    return steer(model, val, **{"train_data": TRAIN, "max_gradients": 150} | options)


LOSSES = {
    "a criterion": {},
    "by hand": {"loss_fn": lambda z, y: -z.log_softmax(1)[range(len(y)), y].mean()},
    "a scaled criterion": {"loss_fn": lambda z, y: F.cross_entropy(z / 2, y)},
    "batch_loss": {"batch_loss": lambda m, b: F.cross_entropy(m(b[0]), b[1])},
    "predict": {
        "batch_loss": lambda m, b: F.multi_margin_loss(m(b[0]), b[1]),
        "predict": lambda m, b: (m(b[0]), b[1]),
    },
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_figures_are_those_of_the_two_models_on_new_data(name):
    model, (x, y) = fitted(classifier()), blobs(300, 2)
    old, groups = copy.deepcopy(model), torch.arange(300) // 2
    report = steered(model, loader((x, y), shuffle=True), val_groups=groups, **LOSSES[name])
    p, found = report.predictions, report.compare(accuracy)
    assert p.rows.tolist() == list(range(300))
    assert torch.equal(p.targets, y)
    assert torch.equal(p.folds[::2], p.folds[1::2])
    assert torch.allclose(p.before, old(x), atol=1e-5)
    assert found.after.value == accuracy(p.after, y)
    assert found.after.value == pytest.approx(accuracy(model(TEST[0]), TEST[1]), abs=0.07)
    assert found.gain.low > 0
    assert report.compare().after.value == report.held_out_loss
    assert str(report).startswith("The move helped")


@pytest.mark.parametrize(
    ("last", "loss_fn"), [(nn.Identity(), F.cross_entropy), (nn.LogSoftmax(1), F.nll_loss)]
)
def test_the_predictions_give_the_held_out_loss(last, loss_fn):
    report = steered(nn.Sequential(fitted(classifier()), last), loss_fn=loss_fn)
    assert report.compare(loss_fn).after.value == pytest.approx(report.held_out_loss, rel=1e-4)


def test_labels_that_cannot_be_learnt_show_no_gain():
    x, y = torch.randn(60, 6), torch.randint(3, (60,))
    report = steered(fitted(classifier()), (x, y), max_gradients=600)
    assert report.compare(accuracy).after.low < 1 / 3 + 0.05


def test_sequences_of_several_lengths_are_padded():
    batches = [tuple(x.unflatten(0, (4, n)) for x in blobs(4 * n, n)) for n in range(3, 13)]
    loss_fn = lambda z, y: F.cross_entropy(z.mT, y)  # noqa: E731
    p = steered(fitted(classifier()), batches, loss_fn=loss_fn, train_data=None).predictions
    assert p.after.shape == (40, 12, 3)
    assert (p.targets != -100).sum(1).tolist() == [n for n in range(3, 13) for _ in range(4)]


def test_a_model_may_return_several_outputs():
    class TwoHeads(nn.Linear):
        def forward(self, x):
            return dict(zip(("class", "number"), super().forward(x).split(3, 1), strict=True))

    def loss_fn(outputs, y):
        return F.cross_entropy(outputs["class"], y) + F.mse_loss(outputs["number"][:, 0], 1.0 * y)

    report = steered(TwoHeads(6, 4), loss_fn=loss_fn)
    assert report.compare(lambda outputs, y: accuracy(outputs["class"], y)).gain.low > 0


def test_without_outputs_the_loss_is_compared_and_the_error_names_the_way_out():
    options = {"batch_loss": LOSSES["predict"]["batch_loss"]}
    report = steered(fitted(classifier()), **options)
    assert report.predictions is None
    assert report.compare().gain.high < 0
    with pytest.raises(ValueError, match="Pass predict="):
        report.compare(accuracy)
    with pytest.raises(ValueError, match="Pass predict="):
        steered(classifier(), metric=accuracy, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"metric": lambda outputs, y: 1 / 0}, "ZeroDivisionError"),
        ({"metric": lambda outputs, y: math.nan}, "returned nan"),
        ({"metric": f1_score}, "f1_score failed on outputs of shape"),
        ({"predict": lambda model, batch: model(batch[0])}, r"return \(outputs, targets\)"),
    ],
)
def test_a_faulty_metric_fails_in_the_first_step(options, cause):
    before = weights_of(model := classifier())
    with pytest.raises(ValueError, match=cause):
        train(model, stackelberg(model, **options), 1)
    assert torch.equal(weights_of(model), before)


def test_a_torchmetrics_object_keeps_its_state():
    from torchmetrics.classification import MulticlassF1Score

    metric = MulticlassF1Score(3)
    report = steered(fitted(classifier()), metric=metric)
    assert metric.update_count == 0
    assert report.compare().after.value == pytest.approx(report.compare(macro_f1).after.value)


def test_a_metric_may_return_a_dict():
    report = steered(fitted(classifier()), metric=lambda z, y: {"right": accuracy(z, y), "n": 1})
    assert report.compare()["right"].gain == report.compare(accuracy).gain
    assert "  right: " in str(report)


def rare_class(count):
    y = (torch.rand(count) < 0.1).long()
    return torch.randn(count, 6) + y[:, None] * 0.4, y


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("has_tags", [False, True])
def test_the_metric_shifts_the_thresholds_towards_a_rare_class(has_tags, sign):
    def balanced(outputs, y):
        right = (outputs[:, 0] > 0 if has_tags else outputs.argmax(1)) == y
        return sign * sum(right[y == k].double().mean().item() for k in (0, 1)) / 2

    def with_tags(outputs, y):
        return F.binary_cross_entropy_with_logits(outputs[:, 0], y.float())

    balanced.higher_is_better = sign > 0
    loss_fn, data, test = (
        with_tags if has_tags else F.cross_entropy,
        rare_class(900),
        rare_class(9000),
    )
    model = fitted(nn.Linear(6, 2 - has_tags), data, 300, loss_fn)
    before = balanced(model(test[0]), test[1])
    report = steered(model, rare_class(500), loss_fn=loss_fn, train_data=data, metric=balanced)
    after = balanced(model(test[0]), test[1])
    assert sign * (after - before) > 0.06
    assert sign * report.compare().gain.value > 0.03
    assert "thresholds were shifted" in str(report)
    assert "recall of class 0 (from" in str(report)


def test_a_metric_that_ignores_thresholds_changes_nothing():
    models = [fitted(classifier()) for _ in range(2)]
    steered(models[0])
    steered(models[1], metric=lambda outputs, y: outputs[:, 0].argsort()[0].double())
    assert torch.equal(*map(weights_of, models))


def test_the_verdict_names_absent_classes_and_other_shares():
    x, y = blobs(600, 2)
    rows = (y == 0) | ((y == 1) & (torch.arange(600) < 90))
    said = str(steered(fitted(classifier()), (x[rows], y[rows])))
    assert "No trusted example has class 2." in said
    assert "class 0 has 87% of the trusted labels" in said
    assert "shares" not in str(steered(fitted(classifier()), (x, y)))


def test_an_output_that_got_worse_is_named_and_drawn():
    pytest.importorskip("matplotlib").use("agg")
    model, x = (
        nn.Sequential(nn.Linear(2, 1, bias=False), nn.Linear(1, 2, bias=False)),
        torch.randn(200, 2),
    )
    model[0].weight.data, model[1].weight.data = (
        torch.tensor([[1.0, 0]]),
        torch.tensor([[1.0], [3]]),
    )
    report = steer(model, (x, x * torch.tensor([1, 5])), loss_fn=F.mse_loss, max_gradients=300)
    assert "The mean absolute error of output 0 (from 0 to" in str(report)
    before, after = (bars.lines[0].get_ydata() for bars in report.plot().axes[0].containers)
    assert list(after > before) == [True, False]


def test_the_summary_survives_a_checkpoint_that_does_not_hold_the_table():
    optimizer = stackelberg(model := classifier(), val=blobs(500, 2), metric=accuracy)
    with pytest.raises(ValueError, match="after the last step"):
        optimizer.report().compare()
    train(model, optimizer, 40)
    resumed = stackelberg(copy.deepcopy(model), val=blobs(500, 2), metric=accuracy)
    resumed.load_state_dict(optimizer.state_dict())
    first, second = optimizer.report(), resumed.report()
    assert str(second) == str(first)
    assert second.compare() == second.compare(accuracy) == first.compare()
    assert second.predictions is None
    assert json.dumps(dataclasses.asdict(second)) == json.dumps(dataclasses.asdict(first))
    with pytest.raises(ValueError, match="only the report's summary"):
        second.compare(macro_f1)


def test_progress_is_logged_with_a_total_off_a_terminal(monkeypatch, caplog):
    monkeypatch.setattr("torch_stackelberg._progress._LINE_INTERVAL", 0.0)
    steered(fitted(classifier()))
    counts = [record.args[1:] for record in caplog.records]
    assert counts == sorted(counts)
    assert 0 < counts[-1][0] <= counts[0][1] == counts[-1][1]


def test_batches_of_a_tensor_subclass_give_the_same_move():
    class Tagged(torch.Tensor):
        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            assert function not in (torch.Tensor.exponential_, torch.Tensor.bincount)
            return super().__torch_function__(function, types, args, kwargs)

    models = [fitted(classifier()) for _ in range(2)]
    steered(models[0])
    report = steered(models[1], tuple(x.as_subclass(Tagged) for x in VAL))
    assert type(report.predictions.after) is torch.Tensor
    assert torch.allclose(*map(weights_of, models), atol=1e-4)


def test_max_rise_compares_the_start_with_the_end_on_its_watched_examples():
    model, (x, y) = fitted(classifier(), TEST), blobs(2000, 2)
    old = copy.deepcopy(model)
    optimizer = stackelberg(model, val=(x, y), max_rise=0.1, metric=accuracy)
    train(model, optimizer, 40)
    report = optimizer.report()
    rows, found = report.predictions.rows, report.compare()
    assert found.before.value == pytest.approx(accuracy(old(x[rows]), y[rows]), abs=0.003)
    assert found.after.value == pytest.approx(accuracy(model(x[rows]), y[rows]), abs=0.003)
    assert report.compare(F.cross_entropy).gain.value == pytest.approx(report.rise, abs=0.04)
    assert "512 examples that max_rise watched" in str(report)
