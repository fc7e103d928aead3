"""The follower's control, and what its default leaves alone."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg import StackelbergOptimizer

from ..problems import (
    ALGORITHMS,
    classifier,
    fitted,
    stackelberg,
    train,
    weights_of,
)
from ..quadratic import Point, quadratic_data, quadratic_loss


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("slices", [1, 2, 4])
def test_the_follower_decays_flat_directions_and_spares_curved_ones(algorithm, slices):
    model, data = Point([1.0, 1.0]), quadratic_data([[0.0, 0.0], [0.0, 9.0]], [1.0, 1.0])
    data = [{key: value.double() for key, value in data[0].items()}]
    options = {"leader": [], "alpha": 0.002, "beta": 2.0, "algorithm": algorithm, "slices": slices}
    optimizer = StackelbergOptimizer(
        model,
        data,
        data,
        batch_loss=quadratic_loss,
        total_steps=100,
        lr=0.1,
        plan_every=2,
        **options,
    )
    for _ in range(100):
        optimizer.zero_grad()
        quadratic_loss(model, data[0]).backward()
        optimizer.step()
    flat, curved = (optimizer.state[model.theta]["follower_control"][0] / model.theta).tolist()
    assert flat == pytest.approx(-0.001, rel=0.01)
    assert -0.0007 < curved < 0
    assert model.theta[0].item() == pytest.approx(math.exp(-0.001 * 0.1 * 100), abs=2e-3)


def test_each_agent_keeps_to_its_coordinates():
    model = classifier()
    mask = torch.arange(16) < 5
    optimizer = stackelberg(model, leader={"2.*": True, "0.bias": mask})
    train(model, optimizer, 40)
    for name, p in model.named_parameters():
        owned = mask if name == "0.bias" else torch.tensor(name.startswith("2."))
        leader, follower = (
            optimizer.state[p][f"{role}_control"][0] != 0 for role in ("leader", "follower")
        )
        assert (leader == owned).all()
        assert (follower == ~owned).all()


def test_a_small_control_moves_bfloat16_weights_by_the_right_amount():
    model = nn.Linear(500, 1, bias=False).bfloat16()
    data = (torch.zeros(4, 500).bfloat16(), torch.zeros(4, 1).bfloat16())
    before = weights_of(model).float().norm()
    options = {"loss_fn": F.mse_loss, "leader": [], "plan_every": 10, "alpha": 0.01}
    optimizer = StackelbergOptimizer(model, data, data, total_steps=500, lr=0.02, **options)
    for _ in range(500):
        optimizer.zero_grad()
        F.mse_loss(model(data[0]), data[1]).backward()
        optimizer.step()
    assert weights_of(model).float().norm() / before == pytest.approx(math.exp(-0.1), abs=0.02)


def test_an_explicit_alpha_is_a_decoupled_weight_decay_on_a_large_model():
    model, data = nn.Linear(200, 100, bias=False), (torch.zeros(8, 200), torch.zeros(8, 100))
    before = weights_of(model)
    options = {"loss_fn": F.mse_loss, "leader": [], "alpha": 0.6, "beta": 3.0, "lr": 0.1}
    fitted(model, data, 21, F.mse_loss, StackelbergOptimizer(model, data, data, **options))
    torch.testing.assert_close(weights_of(model), before * (1 - 0.1 * 0.6 / 3) ** 20)


def norm_after(model, steps, rate, **options):
    base = torch.optim.Adam(model.parameters(), rate)
    optimizer = stackelberg(model, base, leader=[], plan_every=None, total_steps=steps, **options)
    return weights_of(train(model, optimizer, steps)).norm().item()


def wide():
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(6, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 3)
    )


def test_the_default_holds_back_a_model_that_memorises_wrong_labels():
    assert norm_after(wide(), 500, 0.01) < 0.85 * norm_after(wide(), 500, 0.01, alpha=0)


def test_the_default_keeps_a_pretrained_model_whole():
    pretrained = fitted(wide(), steps=200)
    norms = [norm_after(copy.deepcopy(pretrained), 300, 1e-5, alpha=alpha) for alpha in (None, 0)]
    assert norms[0] == pytest.approx(norms[1], rel=0.002)
