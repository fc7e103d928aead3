"""What the trusted set does not show is kept, and an axis without classes is left alone."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg import steer

from ..problems import fitted, loader, over_tokens


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, outputs))


def by_kl_div(outputs, y):
    return F.kl_div(outputs.log_softmax(1), y, reduction="batchmean")


def by_hand(outputs, y):
    return (-y * F.log_softmax(outputs, dim=-1)).sum(1).mean()


def focal(outputs, y):
    logs = outputs.log_softmax(-1).gather(-1, y[..., None])
    return (-((1 - logs.exp()) ** 2) * logs).mean()


class WithPositions(nn.Module):
    """Like a vision transformer, it has a matrix of its own that is not its head."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.layers, self.positions = network(inputs, outputs), nn.Parameter(torch.zeros(1, inputs))

    def forward(self, x):
        return self.layers(x + self.positions)


class WithShortcut(nn.Module):
    """Its logits are a sum, and the layer that is called last is parametrised."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.deep = network(inputs, outputs)
        self.wide = nn.utils.parametrizations.weight_norm(nn.Linear(inputs, outputs))

    def forward(self, x):
        return self.deep(x) + self.wide(x)


FORMS = {  # How labels are given, the loss, and the tokens per example
    "indices": (lambda y: y, F.cross_entropy, ()),
    "one-hot": (lambda y: F.one_hot(y, 6).float(), F.cross_entropy, ()),
    "soft": (lambda y: 0.88 * F.one_hot(y, 6) + 0.02, F.cross_entropy, ()),
    "kl_div": (lambda y: F.one_hot(y, 6).float(), by_kl_div, ()),
    "by hand": (lambda y: 0.88 * F.one_hot(y, 6) + 0.02, by_hand, ()),
    "focal, over tokens": (lambda y: y, focal, (3,)),
    "hinge": (lambda y: y, F.multi_margin_loss, ()),
    "tagged sequences": (lambda y: y, over_tokens, (3,)),
    "tags": (lambda y: F.one_hot(y, 6).float(), F.binary_cross_entropy_with_logits, ()),
}


@pytest.mark.parametrize(
    ("form", "build"),
    [*((x, network) for x in FORMS), ("indices", WithPositions), ("kl_div", WithShortcut)],
)
def test_absent_classes_keep_their_recall_while_the_others_are_mended(form, build):
    encode, loss_fn, tokens = FORMS[form]

    def sample(count, classes):
        y = torch.randint(classes, (count, *tokens))
        return 2.5 * F.one_hot(y, 8) + torch.randn(*y.shape, 8), y

    def recalls():
        right = (model(test[0]).argmax(-1) == test[1]).float()
        return right[test[1] < 3].mean(), right[test[1] >= 3].mean()

    (x, y), trusted, test = sample(1500, 6), sample(120, 3), sample(3000, 6)
    train = x, encode(torch.where((y < 3) & (torch.rand(y.shape) < 0.55), (y + 1) % 3, y))
    model = fitted(build(8, 6), train, 60, loss_fn)
    shown, absent = recalls()
    steer(
        model,
        (trusted[0], encode(trusted[1])),
        loss_fn=loss_fn,
        train_data=train,
        max_gradients=400,
    )
    assert recalls()[0] > shown + 0.25
    assert recalls()[1] > absent - 0.12


def test_a_ranker_whose_right_candidate_always_comes_first_learns_from_trusted_lists():
    def lists(count, bias):
        x = torch.randn(count, 5, 4)
        order = (x[..., 0] + bias * x[..., 1]).argsort(1, descending=True)
        return x.take_along_dim(order[..., None], 1), torch.zeros(count, dtype=torch.long)

    train, test = lists(600, 1.5), lists(1000, 0)
    model = fitted(nn.Sequential(*network(4, 1), nn.Flatten()), train, 40)
    before = (model(test[0]).argmax(1) == 0).float().mean()
    steer(model, lists(150, 0), loss_fn=F.cross_entropy, train_data=train)
    assert (model(test[0]).argmax(1) == 0).float().mean() > before + 0.25


@pytest.mark.parametrize("columns", [2, 3], ids=["in-batch negatives", "hard negatives"])
def test_a_loss_over_the_batch_is_reported_at_the_users_batch_size(columns):
    def loss(model, batch):
        anchor, *others = (F.normalize(model(x), dim=1) for x in batch)
        return F.cross_entropy(5 * anchor @ torch.cat(others).T, torch.arange(len(anchor)))

    def pairs(count):
        x = torch.randn(count, 8)
        return loader([x + noise * torch.randn(count, 8) for noise in (0, 1, 2)[:columns]], 64)

    model = nn.Linear(8, 8)
    report = steer(model, pairs(128), batch_loss=loss, train_data=pairs(640))
    found = torch.stack([loss(model, batch) for batch in pairs(1280)]).mean().item()
    assert report.held_out_loss == pytest.approx(
        found, rel=0.15
    )  # A fold of 32 would be 25% lower.


@pytest.mark.parametrize("loss_fn", [F.mse_loss, lambda out, y: (out - y).square().mean()])
def test_the_pull_holds_the_outputs_on_training_inputs_that_the_trusted_set_does_not_cover(loss_fn):
    """The trusted targets are noisy. If held-out examples lost all their error, it would let go."""
    x, near = (
        torch.randn(600, 2) * torch.tensor([2.0, 1.0]),
        torch.randn(24, 2) + torch.tensor([3.0, 0]),
    )
    near[:, 1] -= near[:, 1].mean()
    noise = 0.8 * torch.randn(24, 1)
    train, trusted, far = (x, x[:, :1]), (near, near.sum(1, keepdim=True) + noise), x[x[:, 0] < 0]
    trained, drifts = fitted(network(2, 1), train, 200, loss_fn), []
    for train_data in (None, train):
        model = copy.deepcopy(trained)
        assert steer(model, trusted, loss_fn=loss_fn, train_data=train_data).trust > 0.5
        drifts.append(F.mse_loss(model(far), trained(far)).item())
    assert drifts[1] < 0.7 * drifts[0]
