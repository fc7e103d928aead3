"""The learning rate falls at the end of a run only where that pays."""

import copy

import pytest
import torch

from ..problems import VAL, blobs, classifier, stackelberg, train


def rates_of(rate, steps=range(100), saved=None, **options):
    """The shares of `rate` with which the base took its steps, and a checkpoint of step 70."""
    model, rates = classifier(), []
    base = torch.optim.SGD(model.parameters(), rate)
    base.register_step_pre_hook(lambda *_: rates.append(base.param_groups[0]["lr"] / rate))
    optimizer = stackelberg(model, base, total_steps=100, budget=0.2, **options)
    for part, state in zip((model, optimizer), saved or (), strict=False):
        part.load_state_dict(state)
    for step in steps:
        if step == 70:
            saved = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
        train(model, optimizer, [step])
    return rates, saved


LINE = pytest.approx([1.0] * 80 + [left / 20 for left in range(20, 0, -1)])
CONTRARY = VAL[0], (VAL[1] + 2) % 3  # No training label agrees, so this loss does not fall.


def test_a_run_that_still_improves_keeps_its_rate():
    assert rates_of(0.005, val=blobs(90, 2, flip=0.45))[0] == [1.0] * 100


def test_the_rate_fades_once_the_trusted_loss_has_stopped_falling():
    rates, saved = rates_of(0.05, val=CONTRARY)
    assert rates == LINE
    assert rates_of(0.05, range(70, 100), saved, val=CONTRARY)[0] == rates[70:]


def test_a_loss_that_stops_falling_late_gets_a_short_fade():
    def loss(outputs, y):
        return torch.nn.functional.cross_entropy(outputs, y) + (len(steps) >= 88)

    def counted():
        for step in range(100):
            yield step
            steps.append(step)

    steps = []
    rates = rates_of(0.005, counted(), val=blobs(90, 2, flip=0.45), loss_fn=loss)[0]
    assert rates == pytest.approx([1.0] * 90 + [left / 10 for left in range(10, 0, -1)])


def test_without_a_move_the_rate_stays():
    assert rates_of(0.05, val=CONTRARY, leader=[])[0] == [1.0] * 100
