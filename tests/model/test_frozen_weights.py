"""Frozen weights of any type are left alone, and a copy of the model may carry our hooks."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from ..problems import TEST, VAL, classifier, stackelberg, train, val_loss


class Marked(torch.Tensor):
    """A subclass that takes part in no arithmetic, like a quantiser's."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        assert "norm" not in function.__name__
        return super().__torch_function__(function, types, args, kwargs)


CODES = {
    "uint8": lambda codes: codes.to(torch.uint8),
    "bool": lambda codes: codes.bool(),
    "float8": lambda codes: codes.to(torch.float8_e4m3fn),
    "complex": lambda codes: codes.to(torch.complex64),
    "subclass": lambda codes: codes.float().as_subclass(Marked),
}


class Adapted(nn.Module):
    def __init__(self, encode):
        super().__init__()
        self.codes = nn.Parameter(encode(torch.eye(3, 6)), requires_grad=False)
        self.adapter = classifier()

    def decoded(self):
        codes = self.codes.as_subclass(torch.Tensor)
        return codes.real if codes.is_complex() else codes.float()

    def forward(self, x):
        return F.linear(x, self.decoded()) + self.adapter(x)


def run(encode, **options):
    model = Adapted(encode)
    optimizer = stackelberg(model, budget=2, **options)
    for step in range(40):
        optimizer.zero_grad()
        F.cross_entropy(model(TEST[0][step::40]), TEST[1][step::40].roll(1)).backward()
        optimizer.step()
        if step == 20:
            optimizer.load_state_dict(optimizer.state_dict())
    assert torch.equal(model.decoded(), torch.eye(3, 6))
    return F.cross_entropy(model(VAL[0]), VAL[1]).item(), optimizer.report().val_loss


@pytest.mark.filterwarnings("ignore:With .* examples", "ignore:To keep")
@pytest.mark.parametrize("options", [{}, {"max_rise": 0.2}], ids=["move", "max_rise"])
def test_frozen_weights_of_any_type_give_the_result_of_plain_ones(options):
    plain = run(lambda codes: codes, **options)
    assert plain[0] < 0.8  # Training alone leads to guessing, with a loss of 1.1.
    assert {name: run(x, **options) for name, x in CODES.items()} == dict.fromkeys(CODES, plain)


def through_a_file(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, through_a_file])
@pytest.mark.parametrize("build", [classifier, lambda: nn.Linear(6, 3)], ids=["layers", "layer"])
def test_a_copy_from_before_the_first_step_runs_and_sheds_our_hooks(build, duplicate):
    model = build()
    optimizer, expected = stackelberg(model), val_loss(model)
    twin = duplicate(model)
    train(model, optimizer, 2)
    assert F.cross_entropy(twin(VAL[0]), VAL[1]).item() == expected
    assert not any(x._forward_pre_hooks for x in (*twin.modules(), *model.modules()))
