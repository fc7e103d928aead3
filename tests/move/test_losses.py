"""Losses that do more than call one criterion on the outputs."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg import steer
from torch_stackelberg._model.criteria import Criterion
from torch_stackelberg._move.output_map import fit_output_map
from torch_stackelberg._move.table import Result

from ..problems import TEST, TRAIN, blobs, classifier, fitted, val_loss

DISTANCES = {
    "a root": lambda outputs, y: F.mse_loss(outputs, y).sqrt(),
    "the target first": lambda outputs, y: F.mse_loss(y, outputs),
    "a term by hand": lambda outputs, y: F.mse_loss(outputs, y) + (outputs - y).abs().mean(),
}


@pytest.mark.parametrize("name", DISTANCES)
def test_a_biased_regression_is_mended_whatever_the_training_labels_are(name):
    x = torch.randn(1100, 4)
    y, train = x[:, :1] + 0.1 * torch.randn(1100, 1), (x[100:], x[100:, :2].sum(1, keepdim=True))
    model = fitted(nn.Linear(4, 1), train, 300, F.mse_loss)
    assert F.mse_loss(model(x), y) > 0.8
    steer(model, (x[:100], y[:100]), loss_fn=DISTANCES[name], train_data=train)
    assert F.mse_loss(model(x), y) < 0.1


def with_a_rare_term(outputs, y):
    is_rare = y >= 3
    loss = F.cross_entropy(outputs, y % 3)
    return loss + 0.1 * F.cross_entropy(outputs[is_rare], y[is_rare] % 3) if is_rare.any() else loss


def on_unsure_examples(outputs, y):
    is_unsure = outputs.softmax(1).amax(1) < 0.9
    return F.cross_entropy(outputs[is_unsure], y[is_unsure] % 3)


@pytest.mark.parametrize("loss_fn", [with_a_rare_term, on_unsure_examples])
def test_criteria_that_vary_from_pass_to_pass(loss_fn):
    model, (x, y) = fitted(classifier()), blobs(200, 2)
    y[::100] += 3
    before = val_loss(model, TEST)
    steer(model, (x, y), loss_fn=loss_fn, train_data=blobs(192, 1, flip=0.45))
    assert val_loss(model, TEST) < 0.9 * before


@pytest.mark.parametrize(("far", "gain"), [(1, 1.0), (10, 0.0)], ids=["one example", "ten"])
def test_a_single_far_example_does_not_set_the_gain_of_a_regression(far, gain):
    """The model is right near 0, and predicts 12 where 0 is right."""
    outputs = torch.cat([torch.linspace(-1, 1, 30), torch.full((far,), 12.0)])[:, None]
    targets = outputs * (outputs < 2)
    result = Result(torch.ones(1, 2), Criterion(F.mse_loss, outputs, targets, {}))
    assert fit_output_map([result], 1, None)[0] == pytest.approx(gain, abs=0.05)


def pinball(outputs, y):
    levels = torch.tensor([0.1, 0.9])
    return torch.maximum(levels * (y - outputs), (levels - 1) * (y - outputs)).mean()


def gaussian(outputs, y):
    return F.gaussian_nll_loss(outputs[:, :1], y, outputs[:, 1:].exp())


@pytest.mark.parametrize(
    ("loss_fn", "start", "best"),
    [
        (pinball, [0.0, 0.0], [50 - 0.5 * 1.28, 50 + 0.5 * 1.28]),
        (gaussian, [49.0, -9.0], [50.0, math.log(0.25)]),
    ],
)
def test_an_offset_and_a_spread_reach_their_closed_form(loss_fn, start, best):
    """The targets are normal around x + 50, with a standard deviation of 0.5."""
    model, x = nn.Linear(1, 2), torch.randn(900, 1)
    model.weight.data = torch.tensor([[1.0], [loss_fn is pinball]])
    model.bias.data = torch.tensor(start)
    trusted = x[:150], x[:150] + 50 + 0.5 * torch.randn(150, 1)
    steer(model, trusted, loss_fn=loss_fn, train_data=(x[150:], x[150:] + start[0]))
    assert model.bias.tolist() == pytest.approx(best, abs=0.3)


def test_the_pull_does_not_keep_part_of_an_error_that_held_out_examples_confirm():
    """With its full weight it would keep 15 / (15 + 30) of the error."""
    model, x = nn.Linear(3, 1, bias=False), torch.randn(500, 3)
    model.weight.data = torch.ones(1, 3)
    train, trusted = (x[30:], x[30:].sum(1, keepdim=True)), (x[:30], 2 * x[:30, :1])
    steer(model, trusted, loss_fn=F.mse_loss, train_data=train)
    assert model.weight[0].tolist() == pytest.approx([2, 0, 0], abs=0.05)


def test_a_loss_that_caches_its_gradients_moves_the_model():
    def cached(model, batch):
        with torch.no_grad():
            outputs = model(batch[0])
        if not torch.is_grad_enabled():
            return F.multi_margin_loss(outputs, batch[1])
        loss = F.multi_margin_loss(outputs.requires_grad_(), batch[1])
        loss.backward()

        def second_pass(factor):
            with torch.enable_grad():
                model(batch[0]).backward(factor * outputs.grad)

        loss = loss.detach().requires_grad_()
        loss.register_hook(second_pass)
        return loss

    model = fitted(classifier())
    model.zero_grad()
    report = steer(model, blobs(200, 2), batch_loss=cached, train_data=TRAIN, max_gradients=200)
    assert report.compare().gain.high < 0
    assert all(p.grad is None for p in model.parameters())
