"""The cross-validated move, through `steer`."""

import copy
import math
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.common.tasks import Setup, load_task
from benchmarks.move.accuracy import ours
from benchmarks.move.rivals import plainly_trained
from torch_stackelberg import steer

from ..problems import (
    TEST,
    VAL,
    assert_same,
    blobs,
    classifier,
    fitted,
    val_loss,
    weights_of,
)


@pytest.mark.skipif(
    not Path("data/FashionMNIST/raw").is_dir(), reason="needs Fashion-MNIST in data/"
)
def test_defaults_mend_flipped_labels_on_fashion_mnist():
    setup, task = Setup("mlp", "cosine"), load_task("flip", 0)
    # Near 78 and 86. Each moves by half a point with the CPU's rounding.
    assert task.score(plainly_trained(task, setup, 0)) < 80
    assert ours(task, setup, 0) > 85


def steered(model, val=VAL, **options):
    options |= (
        {} if "batch_loss" in options or "loss_fn" in options else {"loss_fn": F.cross_entropy}
    )
    return steer(model, val, **options)


def accuracy(model, data=TEST):
    return (model(data[0]).argmax(1) == data[1]).float().mean().item()


def test_it_mends_wrong_labels():
    model = fitted(classifier())
    before, report = val_loss(model, TEST), steered(model, blobs(600, 2))
    assert val_loss(model, TEST) < 0.6 * before
    assert report.trust > 0.3
    assert report.val_loss == pytest.approx(val_loss(model, blobs(600, 2)), rel=1e-5)


def test_the_held_out_loss_foretells_the_loss_on_new_data():
    foretold = found = 0.0
    for seed in range(4, 10):  # One trusted set may be easier or harder than the rest of the data.
        model = fitted(classifier())
        foretold += steered(model, blobs(600, seed)).held_out_loss
        found += val_loss(model, TEST)
    assert foretold == pytest.approx(found, rel=0.15)


def test_a_linear_regression_ends_near_least_squares_on_the_trusted_set():
    x = torch.randn(400, 3)
    y = x @ torch.tensor([[1.0], [-2.0], [0.5]]) + 0.1 * torch.randn(400, 1)
    model = nn.Linear(3, 1, bias=False)
    steered(model, (x, y), loss_fn=F.mse_loss)
    torch.testing.assert_close(model.weight.T, torch.linalg.lstsq(x, y).solution, atol=0.1, rtol=0)


def test_a_model_that_is_far_from_the_trusted_set_gets_a_longer_move():
    def gradients_and_accuracy(model, val, test):
        graphs = []
        model.register_forward_hook(lambda *_: graphs.append(torch.is_grad_enabled()))
        steered(model, val)
        return sum(graphs), accuracy(model, test)

    x = torch.randn(2500, 2)
    y = (2 * x).sin().prod(1).gt(0).long()  # A chequerboard, which the model has never seen
    layers = nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2)
    far, score = gradients_and_accuracy(nn.Sequential(*layers), (x[:500], y[:500]), (x, y))
    near, _ = gradients_and_accuracy(fitted(classifier(), blobs(3000, 1)), blobs(500, 2), TEST)
    assert far > 1.5 * near
    assert score > 0.7


@pytest.mark.parametrize("copies", [1, 5])
def test_labels_that_can_only_be_memorised_do_not_flatter_the_held_out_loss(copies):
    x, y = torch.randn(60, 50), torch.arange(60) % 3
    model = nn.Sequential(nn.Linear(50, 64), nn.ReLU(), nn.Linear(64, 3))
    report = steered(model, (x.repeat(copies, 1), y.repeat(copies)))
    assert report.held_out_loss > 0.9 * math.log(3)


def without_class_two(data, kept):
    rows = (data[1] < 2) | (torch.arange(len(data[1])) < 3 * kept)
    return data[0][rows], data[1][rows]


@pytest.mark.parametrize(
    "val",
    [blobs(30, 2), without_class_two(VAL, 0), without_class_two(VAL, 1)],
    ids=["30 examples", "a class missing", "one example of a class"],
)
def test_a_poor_trusted_set_does_not_spoil_a_good_model(val):
    model = fitted(classifier(), blobs(3000, 1))
    before = accuracy(model)
    steered(model, val)
    assert accuracy(model) > before - 0.02


def test_too_few_examples_give_a_warning_and_no_move():
    model = fitted(classifier())
    before = weights_of(model)
    with pytest.warns(UserWarning, match="cannot cross-validate"):
        report = steered(model, blobs(5, 2))
    assert torch.equal(weights_of(model), before)
    assert (report.trust, report.held_out_loss) == (0, None)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_scale_of_the_loss_does_not_matter(scale):
    def run(factor):
        model = fitted(classifier())
        steered(model, loss_fn=lambda outputs, y: factor * F.cross_entropy(outputs, y))
        return val_loss(model, TEST), model[-1].weight.norm().item()

    assert run(scale) == pytest.approx(run(1.0), rel=0.03)


def test_a_loss_over_tokens():
    def loss(model, tokens):
        return F.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:])

    def counting(count):
        return (torch.randint(12, (count, 1)) + torch.arange(9)) % 12

    model = nn.Sequential(nn.Embedding(12, 16), nn.Linear(16, 12))
    steered(model, list(counting(64).split(8)), batch_loss=loss)
    assert loss(model, counting(200)) < 0.3


def test_adapters_move_and_the_frozen_model_does_not():
    peft = pytest.importorskip("peft")

    model = peft.get_peft_model(fitted(classifier()), peft.LoraConfig(r=4, target_modules=["0"]))
    frozen = {p: p.clone() for p in model.parameters() if not p.requires_grad}
    before = val_loss(model, TEST)
    steered(model)
    assert val_loss(model, TEST) < 0.8 * before
    assert len(frozen) == 4
    assert all(torch.equal(p, saved) for p, saved in frozen.items())


def test_it_leaves_modes_gradients_and_random_state_alone():
    model = fitted(classifier(noisy=True))

    def surroundings():
        return copy.deepcopy(
            [torch.get_rng_state(), model.training, [p.grad for p in model.parameters()]]
        )

    before = surroundings()
    assert steered(model).trust > 0
    assert_same(surroundings(), before)


def shifted(count, seed):
    x, y = blobs(count, seed)
    return 3 * x + 12 * torch.eye(6)[0], y


@pytest.mark.parametrize("leader", [None, ["4.*"]])
def test_running_statistics_follow_a_move_of_the_whole_model(leader):
    model = fitted(classifier(noisy=True), TEST)
    val, before = shifted(400, 5), model[1].running_mean.clone()
    start = val_loss(model, shifted(2000, 6))
    steer(model, val, loss_fn=F.cross_entropy, leader=leader)
    if leader:
        assert torch.equal(model[1].running_mean, before)
    else:
        inputs = model[0](val[0]).mean(0)
        assert (model[1].running_mean - inputs).norm() < 0.8 * (before - inputs).norm()
        assert val_loss(model, shifted(2000, 6)) < 0.5 * start
