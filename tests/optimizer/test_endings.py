"""The many ways in which a run ends."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F

from torch_stackelberg import steer

from ..problems import (
    TEST,
    VAL,
    assert_same,
    classifier,
    stackelberg,
    train,
    val_loss,
    weights_of,
)


@pytest.mark.parametrize("total_steps", [None, 1000])
def test_finish_ends_a_run_early_and_only_once(total_steps):
    model = classifier()
    optimizer = stackelberg(model, total_steps=total_steps)
    before = val_loss(train(model, optimizer, 30))
    optimizer.finish()
    finished = weights_of(model)
    optimizer.finish()
    assert val_loss(model) < 0.9 * before
    assert torch.equal(weights_of(model), finished)


def test_the_move_is_the_leaders_control():
    model = classifier()
    optimizer = stackelberg(model, total_steps=None, leader="2.*")
    before = {p: p.detach().clone() for p in train(model, optimizer, 30).parameters()}
    optimizer.finish()
    assert 0 < optimizer.report().trust <= 1
    for name, p in model.named_parameters():
        move = p.detach() - before[p]
        assert move.any() == name.startswith("2.")
        torch.testing.assert_close(optimizer.state[p]["leader_control"][0], move)


def test_finish_steers_a_restored_best_epoch():
    model = classifier()
    optimizer = stackelberg(model)
    best = copy.deepcopy(train(model, optimizer, 25).state_dict())
    train(model, optimizer, range(25, 40))
    model.load_state_dict(best)
    before = val_loss(model, TEST)
    optimizer.finish()
    assert val_loss(model, TEST) < 0.8 * before


def test_averaged_weights_are_steered():
    model = classifier()
    optimizer, average = stackelberg(model), torch.optim.swa_utils.AveragedModel(model)
    for step in range(40):
        average.update_parameters(train(model, optimizer, [step]))
    before = val_loss(average, TEST)
    steer(average, VAL, loss_fn=F.cross_entropy)
    assert val_loss(average, TEST) < 0.8 * before


class Fragile:
    """A loss that fails in a backward pass, once it has been allowed so many."""

    def __init__(self, fault):
        self.fault, self.allowed, self.fits = fault, math.inf, 0

    def __call__(self, model, batch):
        self.allowed -= torch.is_grad_enabled()
        if self.allowed < 0 and len(batch[1]) > self.fits:
            raise self.fault
        return F.cross_entropy(model(batch[0]), batch[1])


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("options", [{}, {"target": 0.2}])
def test_an_interrupted_move_loses_nothing_and_can_be_made_again(fault, options):
    loss, model = Fragile(fault), classifier(noisy=True)
    optimizer = stackelberg(model, batch_loss=loss, total_steps=None, **options)
    twin, undisturbed = copy.deepcopy((train(model, optimizer, 20), optimizer))
    loss.allowed = 3
    with pytest.raises(fault):
        optimizer.finish()
    assert_same(
        [model.state_dict(), optimizer.state_dict()], [twin.state_dict(), undisturbed.state_dict()]
    )
    loss.allowed, before = math.inf, val_loss(model)
    optimizer.finish()
    undisturbed.finish()
    assert_same(model.state_dict(), twin.state_dict())
    assert val_loss(model) < 0.9 * before


def test_memory_that_runs_out_in_the_last_step_leaves_the_bases_weights():
    loss, model = Fragile(torch.OutOfMemoryError), classifier()
    optimizer = stackelberg(model, batch_loss=loss, plan_every=None)
    train(model, optimizer, 39)
    loss.allowed, before = 5, weights_of(model)
    with pytest.warns(RuntimeWarning, match="ran out of memory"):
        train(model, optimizer, [39])
    assert 0 < (weights_of(model) - before).abs().max() < 0.01
    loss.allowed = math.inf
    optimizer.finish()
    assert optimizer.report().trust > 0


@pytest.mark.filterwarnings("ignore:A plan ran out of memory")
@pytest.mark.parametrize("target", [None, 0.6])
def test_passes_shrink_until_they_fit(target):
    loss, model = Fragile(torch.OutOfMemoryError), classifier()
    optimizer = stackelberg(model, batch_loss=loss, target=target)
    train(model, optimizer, 5)
    loss.allowed, loss.fits = -1, 10
    assert val_loss(train(model, optimizer, range(5, 40))) <= 0.6 + 1e-6
