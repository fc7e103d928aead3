"""Limits on a model whose running statistics follow the new task."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg import Limit
from torch_stackelberg._limits.centring import with_centred_gradients

from ..problems import VAL, blobs, classifier, fitted, loader, stackelberg, val_loss


def test_the_gradient_is_that_of_running_statistics_which_move_with_their_inputs():
    model, (x, y) = fitted(classifier(noisy=True), steps=10).double().eval(), VAL
    x, direction = x.double(), torch.randn(16, 6, dtype=torch.float64)

    def loss_after(length):
        moved = copy.deepcopy(model).requires_grad_(False)
        moved[0].weight += length * direction
        norm, before, after = moved[1], model[0](x).detach(), moved[0](x)
        growth = (after.var(0, correction=0) + norm.eps) / (before.var(0, correction=0) + norm.eps)
        norm.running_mean = after.mean(0) + (norm.running_mean - before.mean(0)) * growth.sqrt()
        norm.running_var = (norm.running_var + norm.eps) * growth - norm.eps
        return F.cross_entropy(moved(x), y).item()

    loss = with_centred_gradients(lambda _: F.cross_entropy(model(x), y), [model[1]])(None)
    (gradient,) = torch.autograd.grad(loss, model[0].weight)
    assert loss.item() == pytest.approx(loss_after(0.0), abs=1e-12)
    slope = (loss_after(1e-5) - loss_after(-1e-5)) / 2e-5
    assert abs((gradient * direction).sum() - slope) < 1e-7
    assert not model[1]._forward_pre_hooks


def test_a_branch_beside_the_layer_keeps_its_gradient():
    layer, x = nn.BatchNorm1d(2).eval(), torch.randn(8, 2, requires_grad=True)
    with_centred_gradients(lambda _: (layer(x) + 3 * x).sum(), [layer])(None).backward()
    torch.testing.assert_close(x.grad, torch.full_like(x, 3.0))


def test_a_move_that_breaks_a_limit_is_taken_back_with_its_statistics():
    clean, far = blobs(600, 1), (30 + 10 * VAL[0], VAL[1])
    model = fitted(classifier(noisy=True), clean, 200)
    limits = {"kept": Limit(clean, target=(target := 1.05 * val_loss(model, clean)))}
    optimizer = stackelberg(model, None, clean, far, limits=limits, lr=1e-4, total_steps=10)
    fitted(model, clean, 10, optimizer=optimizer)
    assert optimizer.report().target_met
    assert val_loss(model, clean) <= target + 1e-5


def test_new_classes_are_learnt_at_a_high_rate_with_momentum():
    """If the pushes oscillate, the new classes end with a loss above 3."""

    def classes(count, seed, first):
        centres = torch.randn(6, 24, generator=torch.Generator().manual_seed(0))
        y = first + torch.arange(count) % 3
        return centres[y] + torch.randn(count, 24, generator=torch.Generator().manual_seed(seed)), y

    torch.manual_seed(1)
    blocks = [(nn.Linear(width, 32), nn.BatchNorm1d(32), nn.ReLU()) for width in (24, 32)]
    model = fitted(nn.Sequential(*blocks[0], *blocks[1], nn.Linear(32, 6)), classes(600, 1, 0), 50)
    new, kept, unseen = classes(128, 2, 3), classes(400, 3, 0), classes(900, 4, 0)
    before, base = val_loss(model, unseen), torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)
    optimizer = stackelberg(model, base, loader(new, 128), kept, max_rise=0.5, total_steps=150)
    fitted(model, new, 150, optimizer=optimizer)
    assert val_loss(model, unseen) < before + 0.5
    assert val_loss(model, classes(900, 5, 3)) < 1.5
