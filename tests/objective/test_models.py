"""Any module works, with no back end to choose."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_stackelberg import StackelbergOptimizer, solve
from torch_stackelberg._objective.batches import Batch
from torch_stackelberg._objective.graph import plain_attention
from torch_stackelberg._objective.objective import Objective
from torch_stackelberg._objective.sandbox import sandbox
from torch_stackelberg._objective.weights import Weights

from ..zoo import MODELS

pytestmark = pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")


def loss_of(model, batch):
    x = batch[0].to(next(model.parameters()).dtype) if batch[0].is_floating_point() else batch[0]
    return F.cross_entropy(model(x), batch[1])


def trainable(model):
    return [p for p in model.parameters() if p.requires_grad]


def reference_product(model, batch, vector):
    """A difference of two ordinary backward passes on a float64 copy."""
    twin, gradients = copy.deepcopy(model).double(), []
    theta = parameters_to_vector(trainable(twin)).detach()
    for step in (1e-6, -1e-6):
        vector_to_parameters(theta + step * vector.double(), trainable(twin))
        twin.zero_grad()
        torch.manual_seed(0)
        loss_of(twin, batch).backward()
        gradients.append(torch.cat([p.grad.to_dense().flatten() for p in trainable(twin)]))
    return (gradients[0] - gradients[1]) / 2e-6


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 5e-3), (torch.bfloat16, 0.3)]
)
def test_curvature_product(name, dtype, tolerance):
    model, batch = MODELS[name]()
    weights = Weights(trainable(model.to(dtype)))
    vector = F.normalize(weights.zeros().normal_(), dim=0)
    expected = reference_product(model, batch, vector)
    with sandbox(model, weights, loss_of) as box, plain_attention():
        (found,) = Objective(box, [Batch.of(batch, 0)], training=True).curvature(
            box.theta, vector[None]
        )
    assert (found - expected).norm() < tolerance * expected.norm()
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("target", [None, 0.8])
def test_the_optimizer_steers_it(name, target):
    model, batch = MODELS[name]()
    val = batch[0], (batch[1] + 1) % 3
    start = loss_of(model.eval(), val).item()
    frozen = {p: p.clone() for p in model.train().parameters() if not p.requires_grad}
    optimizer = StackelbergOptimizer(
        model,
        batch,
        val,
        batch_loss=loss_of,
        total_steps=12,
        lr=0.01,
        plan_every=4,
        target=target and 0.97 * start,
    )
    for _ in range(12):
        optimizer.zero_grad()
        loss_of(model, batch).backward()
        optimizer.step()
    assert loss_of(model.eval(), val).item() == pytest.approx(optimizer.report().val_loss, rel=1e-4)
    assert optimizer.report().target_met is (True if target else None)
    assert set(optimizer.state) == set(trainable(model))
    assert all(
        entry["follower_control"].any()
        for p, entry in optimizer.state.items()
        if p.any() and p.ndim > 1
    )
    assert all(torch.equal(p, before) for p, before in frozen.items())


def test_sparse_adam_as_the_base():
    model, data = torch.nn.Embedding(6, 3, sparse=True), (torch.arange(6), torch.arange(6) % 3)
    val, base = (data[0], (data[1] + 1) % 3), torch.optim.SparseAdam(model.parameters(), 0.1)
    optimizer = StackelbergOptimizer(
        model, data, val, batch_loss=loss_of, total_steps=60, base=base, target=1.0
    )
    for _ in range(59):
        optimizer.zero_grad()
        loss_of(model, data).backward()
        optimizer.step()
    assert model.weight.grad.is_sparse
    assert loss_of(model, val) < 3  # About 6 without the leader
    optimizer.finish()
    assert loss_of(model, val) <= 1.0


@pytest.mark.parametrize("name", [name for name in MODELS if name != "resnet"])
def test_solve_converges_on_it_by_slices(name):
    model, batch = MODELS[name]()
    options = {
        "steps": 4,
        "horizon": 0.4,
        "multiplier": 1.0,
        "algorithm": "intermediate",
        "tol": 1e-4,
    }
    assert solve(model.double(), batch, batch, batch_loss=loss_of, **options).converged
