"""Bad input gets its error early, and nothing is lost."""

import copy
import math

import pytest
import torch
from torch import nn

from torch_stackelberg import ExactPlan

from ..problems import (
    TRAIN,
    VAL,
    assert_same,
    backward,
    batch_at,
    classifier,
    loader,
    stackelberg,
    train,
    weights_of,
)


class Once:
    def __init__(self):
        self.batches = iter([batch_at(0)] * 3)

    def __iter__(self):
        return self.batches


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train": []}, "train_data is empty"),
        ({"val": loader((VAL[0][:0], VAL[1][:0]))}, "val_data is empty"),
        ({"train": iter(loader(TRAIN))}, "one-shot iterator"),
        ({"val": Once()}, "one-shot iterator"),
        ({"val": 3}, "val_data is a int"),
        ({"val": (VAL[0] * math.nan, VAL[1])}, "validation loss is not finite"),
        ({"val": [{"x": VAL[0]}]}, "batch_loss=f"),
        ({"loss_fn": nn.CrossEntropyLoss(reduction="none")}, "must be a scalar"),
        ({"batch_loss": lambda model, batch: 1.0}, "must be a scalar"),
        ({"leader": ["head.*"]}, "matches no parameter"),
        ({"base": torch.optim.SGD(classifier().parameters())}, "do not belong to the model"),
        ({"base": torch.optim.AdamW}, "not an optimizer"),
        ({"lr": 0.1}, "only for the default base"),
        ({"base": None, "lr": -1}, "lr=-1"),
        ({"total_steps": 0}, "total_steps=0"),
        ({"slices": 0}, "slices=0"),
        ({"beta": 0}, "beta=0"),
        ({"target": math.inf}, "target=inf"),
        ({"max_rise": -1.0}, "max_rise=-1"),
        ({"max_rise": 0.1, "target": 1.0}, "both limit"),
        ({"max_rise": 0.1, "leader": []}, "kept by the leader"),
        ({"algorithm": "2"}, "Choose one of"),
        ({"plan": ExactPlan()}, "Use SGD"),
        ({"plan": ExactPlan(), "base": None, "slices": 7}, "must divide"),
    ],
)
def test_bad_input_is_refused_and_the_model_kept(options, message):
    model = classifier(noisy=True)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((ValueError, TypeError), match=message):
        stackelberg(model, **options)
    assert_same(model.state_dict(), before)


def test_a_validation_loss_that_turns_nan_stops_the_step_and_loses_nothing():
    model, val = classifier(), (VAL[0].clone(), VAL[1])
    optimizer = stackelberg(model, val=val, plan_every=1)
    train(model, optimizer, 5)
    backward(model, optimizer, 5)
    val[0].fill_(math.nan)
    before = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    for call in (optimizer.step, optimizer.finish):
        with pytest.raises(ValueError, match="validation loss is not finite"):
            call()
    assert_same([model.state_dict(), optimizer.state_dict()], before)


def test_a_loss_without_a_gradient_is_refused_in_the_first_step():
    def error_rate(model, batch):
        return (model(batch[0]).argmax(1) != batch[1]).float().mean()

    model = classifier()
    optimizer, before = stackelberg(model, batch_loss=error_rate), weights_of(model)
    with pytest.raises(ValueError, match="cannot take the gradient"):
        train(model, optimizer, 1)
    assert torch.equal(weights_of(model), before)
