"""A batch means what the user made it mean."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from ..problems import TEST, TRAIN, VAL, blobs, classifier, fitted, loader, stackelberg, train

WEIGHTS = torch.tensor([0.1, 1.0, 5.0])


def ordered(data):
    order = data[1].argsort(stable=True)
    return data[0][order], data[1][order]


def weighted(outputs, y):
    return F.cross_entropy(outputs, y, WEIGHTS)


def ignoring(outputs, y):
    return F.cross_entropy(outputs, y, ignore_index=0)


def masked(outputs, y):
    mask = y > 0
    return (F.cross_entropy(outputs, y, reduction="none") * mask).sum() / mask.sum()


@pytest.mark.parametrize("loss_fn", [weighted, ignoring, masked])
@pytest.mark.parametrize("form", [lambda data: data, lambda data: list(loader(data, 20))])
@pytest.mark.parametrize("target", [None, 0.6])
def test_the_loss_on_the_set_is_the_users_own(loss_fn, form, target):
    """Ordered by class, the batches have unequal weights, and the first counts for nothing."""
    model = classifier()
    optimizer = stackelberg(model, val=form(ordered(VAL)), loss_fn=loss_fn, target=target)
    fitted(model, TRAIN, 40, loss_fn, optimizer)
    expected = loss_fn(model(VAL[0]), VAL[1]).item()
    assert optimizer.report().val_loss == pytest.approx(expected, rel=1e-5)
    assert expected <= 0.6 + 1e-6


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn, self.head = nn.GRU(1, 8), nn.Linear(8, 1)

    def forward(self, x):
        return self.head(self.rnn(x)[0])


def test_time_may_be_the_first_axis():
    def running_sums(count, bias):
        inputs = [torch.randn(12, 12, 1) for _ in range(count)]
        return [(x, x.cumsum(0) / 3 + bias) for x in inputs]

    model, biased, val = Recurrent(), running_sums(1, 0.5), running_sums(8, 0.0)
    optimizer = stackelberg(model, train=biased, val=val, loss_fn=F.mse_loss, plan_every=None)
    fitted(model, biased[0], 40, F.mse_loss, optimizer)
    expected = sum(F.mse_loss(model(x), y).item() for x, y in val) / 8
    assert optimizer.report().val_loss == pytest.approx(expected, rel=1e-5)
    assert expected < optimizer.report().held_out_loss < 0.25  # The bias alone would give as much.


def test_a_loss_over_pairs_of_neighbours_never_sees_them_parted():
    def loss(model, batch):
        (first, second), (_, numbers) = model(batch[0]).view(-1, 2, 3).unbind(1), batch
        is_paired.append(torch.equal(numbers[::2] + 1, numbers[1::2]))
        return F.softplus(first - second).mean()

    is_paired, model = [], classifier()
    data = loader((blobs(160, 2)[0], torch.arange(160)), 16)
    optimizer = stackelberg(model, train=data, val=data, batch_loss=loss, plan_every=None)
    train(model, optimizer, 40)
    assert optimizer.report().trust > 0
    assert all(is_paired[-100:])  # Before those, trials have found out what the loss allows.


def test_a_stream_that_is_ordered_by_class_teaches_every_class():
    class Stream:
        def __iter__(self):
            return iter(loader(ordered(blobs(900, 2)), 10))

    model = classifier()
    train(model, stackelberg(model, val=Stream()), 40)
    is_right = model(TEST[0]).argmax(1) == TEST[1]
    assert min(is_right[TEST[1] == k].float().mean() for k in range(3)) > 0.75
