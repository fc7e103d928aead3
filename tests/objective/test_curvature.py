"""Curvature, and `solve`, on models that trouble second derivatives."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_stackelberg import solve
from torch_stackelberg._model.graph import plain_attention
from torch_stackelberg._model.parameters import Parameters

from ..games import objectives
from ..zoo import MODELS, loss_of, trainable

pytestmark = pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")


def reference_product(model, batch, vector):
    """A difference of two ordinary backward passes on a float64 copy."""
    twin, gradients = copy.deepcopy(model).double().eval(), []
    theta = parameters_to_vector(trainable(twin)).detach()
    for step in (1e-6, -1e-6):
        vector_to_parameters(theta + step * vector.double(), trainable(twin))
        twin.zero_grad()
        loss_of(twin, batch).backward()
        gradients.append(torch.cat([p.grad.to_dense().flatten() for p in trainable(twin)]))
    return (gradients[0] - gradients[1]) / 2e-6


def product_error(model, batch, loss=loss_of):
    weights = Parameters(trainable(model))
    vector = F.normalize(weights.read().normal_(), dim=0)
    expected = reference_product(model, batch, vector)
    with objectives(model, loss) as objective, plain_attention():
        (found,) = objective(batch).curvature(weights.read(), vector[None])
    return (found - expected).norm() / expected.norm()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 5e-3), (torch.bfloat16, 0.3)]
)
def test_curvature_product(name, dtype, tolerance):
    model, batch = MODELS[name]()
    assert product_error(model.to(dtype), batch) < tolerance
    assert all(p.grad is None for p in model.parameters())


def test_differences_allow_for_a_loss_under_autocast():
    loss = torch.autocast("cpu", torch.bfloat16)(loss_of)
    assert product_error(*MODELS["once_differentiable"](), loss) < 0.3


@pytest.mark.parametrize("name", [name for name in MODELS if name != "resnet"])
def test_solve_converges_on_it_by_slices(name):
    model, batch = MODELS[name]()
    options = {"steps": 4, "horizon": 0.4, "multiplier": 1.0, "algorithm": "intermediate"}
    assert solve(model.double(), batch, batch, batch_loss=loss_of, tol=1e-4, **options).converged
