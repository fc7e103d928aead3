"""A few extreme or broken trusted rows are named, and do not decide the move."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg import steer

from ..problems import TEST, blobs, classifier, fitted, stackelberg, train, val_loss, weights_of


def line(count, offset=0.0):
    x = torch.randn(count, 4)
    return x, x[:, :2] + torch.tensor([300.0, 0.0]) + offset + 0.1 * torch.randn(count, 2)


def by_hand(outputs, y):
    return (outputs - y).square().mean()


def biased_model():
    model = nn.Linear(4, 2)
    model.weight.data, model.bias.data = torch.eye(2, 4), torch.tensor([301.0, 1.0])
    return model


@pytest.mark.parametrize("loss_fn", [F.mse_loss, by_hand])
@pytest.mark.parametrize(("part", "column", "code"), [(1, 0, 0.0), (1, 1, 99.0), (0, 1, -999.0)])
def test_codes_for_missing_values_are_named_and_left_out(loss_fn, part, column, code):
    model, trusted, test = biased_model(), line(100), line(1000)
    trusted[part][[3, 41, 97], column] = code
    with pytest.warns(UserWarning, match="rows 3, 41 and 97 of val_data"):
        report = steer(model, trusted, loss_fn=loss_fn, train_data=line(600, 1), max_gradients=300)
    assert by_hand(model(test[0]), test[1]) < 0.05  # It was 1, and the noise gives 0.01.
    assert report.held_out_loss < 0.1
    assert report.val_loss < 0.1
    assert "rows 3, 41 and 97" in str(report)
    assert not {3, 41, 97} & set(report.predictions.rows.tolist())


def test_a_far_row_that_the_model_gets_right_stays():
    x, y = line(100)
    x[5, 0], y[5, 0] = 50, 350
    options = {"loss_fn": F.mse_loss, "train_data": line(600, 1), "max_gradients": 20}
    assert steer(biased_model(), (x, y), **options).predictions.rows.tolist() == list(range(100))


def test_a_broken_row_of_a_small_set_is_named_before_anything_changes():
    model, (x, y) = fitted(classifier()), blobs(300, 2)
    x[211, 0], before = math.nan, weights_of(model)
    with pytest.raises(ValueError, match="not finite"):
        steer(model, (x, y), loss_fn=F.cross_entropy)
    assert torch.equal(weights_of(model), before)


@pytest.mark.parametrize("fault", ["not finite", "IndexError"])
def test_a_broken_row_of_a_large_set_does_not_lose_the_run(fault):
    x, y = blobs(2200, 2)
    optimizer = stackelberg(model := classifier(), val=(x, y))
    train(model, optimizer, 39)
    before = val_loss(model, TEST)
    if fault == "not finite":
        x[2150] = math.nan
    else:
        y[2150] = 7
    with pytest.warns(UserWarning, match=f"{fault}.* row 2150 of val_data"):
        train(model, optimizer, range(39, 40))
    assert val_loss(model, TEST) < 0.8 * before
    assert math.isfinite(optimizer.report().val_loss)


def test_a_gradient_that_is_not_finite_does_not_read_as_no_need():
    x, y = line(60)
    y[::3, 0] = y[1::3, 1] = math.nan
    with pytest.warns(RuntimeWarning, match="not finite"):
        report = steer(biased_model(), (x, y), loss_fn=lambda p, y: ((p - y) ** 2).nanmean())
    assert report.trust == 0
    assert "no move, since it could not" in str(report)
