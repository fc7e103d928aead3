"""All ranks take the same branch after a fault on one, and a late sharding is followed."""

import time
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

from torch_stackelberg._model.isolated import IsolatedModel
from torch_stackelberg._ranks.group import Ranks

from ..problems import TEST, VAL, batch_at, classifier, stackelberg, val_loss
from ..processes import on_ranks
from .test_replicas import train_share
from .test_shards import gathered, pytestmark, sharded

__all__ = ["pytestmark"]


def recoveries(rank):
    model = classifier()
    optimizer = stackelberg(model, plan_every=None, total_steps=None, budget=3)
    optimizer.param_groups[0]["params"] = list(sharded(model).parameters())  # As accelerate does
    train_share(model, optimizer, range(30))
    faults, before = [torch.OutOfMemoryError()] * rank, val_loss(gathered(model), TEST)

    def fail_once(*_):
        if faults:
            raise faults.pop()

    model[1].register_forward_hook(fail_once)
    optimizer.finish()
    gain = val_loss(gathered(model), TEST) / before

    model = DistributedDataParallel(classifier())
    trusted = tuple(x[: 0 if rank else None] for x in VAL)
    optimizer = stackelberg(model, val=trusted, total_steps=2, loss_fn=large_loss)
    for step in range(2):
        with torch.autocast("cpu", torch.float16):
            F.cross_entropy(model(batch_at(step)[0]), batch_at(step)[1]).backward()
        optimizer.step()
    return gain, optimizer._planner.train.evaluator.loss_scale


def large_loss(outputs, y):
    return 1000 * F.cross_entropy(outputs, y)


def test_late_sharding_lack_of_memory_on_one_rank_and_an_overflow_on_one(tmp_path):
    first, second = on_ranks(2, tmp_path, recoveries, timeout=20)
    assert first == second
    assert first[0] < 0.9
    assert 1 < first[1] < 2**16


def out_of_memory_in_a_backward_pass(rank):
    model, is_ending = sharded(classifier()), False

    def loss(outputs, y):
        if is_ending and rank and outputs.requires_grad:
            outputs = outputs * 1
            outputs.register_hook(fail)
        return F.cross_entropy(outputs, y)

    def fail(_):
        raise torch.OutOfMemoryError("no room")

    optimizer = stackelberg(model, loss_fn=loss, plan_every=None, total_steps=None)
    train_share(model, optimizer, range(2))
    is_ending, began = True, time.monotonic()
    with pytest.raises(RuntimeError) as caught:
        optimizer.finish()
    return str(caught.value), time.monotonic() - began < 100


def test_if_fsdp_cannot_recover_every_rank_stops_with_the_cause(tmp_path):
    for message, is_before_the_timeout in on_ranks(
        2, tmp_path, out_of_memory_in_a_backward_pass, timeout=120
    ):
        assert "Rank 1 ran out of memory" in message
        assert is_before_the_timeout


def devices_of_collectives(rank):
    """The group claims that it takes only tensors on the model's device, as NCCL does."""
    ranks, seen = Ranks(dist.group.WORLD), []
    ranks._device_types, ranks.model_device = ["meta"], torch.device("meta")

    def collective(tensor, group):
        seen.append(tensor.device.type)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ranks._call(collective, torch.ones(2))
    return seen


def test_the_first_collectives_know_the_models_device():
    model = torch.nn.Linear(2, 2)
    with mock.patch.object(IsolatedModel, "_find_devices", return_value=[torch.device("cuda", 3)]):
        assert IsolatedModel(model).ranks.model_device == torch.device("cuda", 3)


def test_collectives_use_the_device_that_the_back_end_needs(tmp_path):
    assert on_ranks(1, tmp_path, devices_of_collectives) == [["meta"]]
