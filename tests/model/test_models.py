"""Any module works, with no back end to choose."""

import pytest
import torch

from torch_stackelberg import StackelbergOptimizer
from torch_stackelberg._model import evaluator

from ..zoo import MODELS, loss_of, trainable

pytestmark = pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("target", [None, 0.8])
def test_the_optimizer_steers_it(name, target, monkeypatch):
    if target:  # The gradients are then added up as those of a large model are.
        monkeypatch.setattr(evaluator, "_FEW_WEIGHTS", 0)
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
        budget=4,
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
