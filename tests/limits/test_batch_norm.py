"""Limits on a model whose running statistics follow the new task."""

import copy

import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg import Limit
from torch_stackelberg._limits.centring import with_centred_gradients

from ..problems import VAL, blobs, classifier, fitted, stackelberg, val_loss


def test_the_gradient_is_that_of_a_running_mean_which_moves_with_its_inputs():
    model, (x, y) = fitted(classifier(noisy=True), steps=10).double().eval(), VAL
    x, direction = x.double(), torch.randn(16, 6, dtype=torch.float64)

    def loss_after(length):
        moved = copy.deepcopy(model).requires_grad_(False)
        moved[0].weight += length * direction
        moved[1].running_mean += length * direction @ x.mean(0)
        return F.cross_entropy(moved(x), y).item()

    loss = with_centred_gradients(lambda _: F.cross_entropy(model(x), y), [model[1]])(None)
    (gradient,) = torch.autograd.grad(loss, model[0].weight)
    assert loss.item() == loss_after(0.0)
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
