"""The optimizer under DistributedDataParallel, on real ranks."""

import os
import signal
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_stackelberg import ExactPlan, StackelbergOptimizer, solve, steer
from torch_stackelberg._ranks.group import Ranks

from ..problems import (
    ALGORITHMS,
    TEST,
    TRAIN,
    VAL,
    assert_same,
    batch_at,
    blobs,
    classifier,
    fitted,
    loader,
    regression,
    stackelberg,
    train,
    val_loss,
    weights_of,
)
from ..processes import on_ranks


def train_share(replica, optimizer, steps):
    rank, size = dist.get_rank(), dist.get_world_size()
    for step in steps:
        torch.default_generator.manual_seed(step * size + rank)
        x, y = batch_at(step)
        optimizer.zero_grad()
        F.cross_entropy(replica(x[rank::size]), y[rank::size]).backward()
        optimizer.step()


def whole_runs(rank, algorithm):
    edges, results = [0, 70, 90, 90], []
    shard = tuple(tensor[edges[rank] : edges[rank + 1]] for tensor in VAL)  # The third is empty.
    for val, target in ((loader(VAL), None), (loader(shard), 0.6), (list(loader(VAL, 50)), 0.6)):
        model = classifier(noisy=True)
        replica = DistributedDataParallel(model)
        options = {"algorithm": algorithm, "target": target, "budget": 2, "plan_every": 6}
        optimizer = stackelberg(replica, val=val, **options)
        train_share(replica, optimizer, range(40))
        results.append(
            (
                weights_of(model),
                optimizer.state_dict(),
                optimizer.report().val_loss,
                val_loss(model),
            )
        )
    return results


@pytest.mark.parametrize(
    ("size", "algorithm"),
    [(2, "gradient"), (3, "intermediate")],
)
def test_replicas_stay_identical_and_see_the_whole_validation_set(tmp_path, size, algorithm):
    first, *others = on_ranks(size, tmp_path, whole_runs, algorithm)
    for case, (weights, state, reported, measured) in enumerate(first):
        assert reported == pytest.approx(measured, rel=1e-5)
        assert reported <= (0.6 if case else 0.7)
        for other in others:
            assert_same(other[case][:2], (weights, state))


def count_work(rank, algorithm, group):
    passes = []

    def loss(model, batch):
        passes.append((model.training, batch[0]))
        return F.cross_entropy(model(batch[0]), batch[1])

    model = classifier()
    options = {
        "algorithm": algorithm,
        "slices": 4,
        "plan_every": 8,
        "leader": [],
        "process_group": dist.group.WORLD if group else None,
    }
    optimizer = stackelberg(model, "sgd", batch_loss=loss, **options)
    train(model, optimizer, 1)
    passes.clear()
    train(model, optimizer, [1])
    optimizer.finish()
    gradients, last = sum(trains for trains, _ in passes), passes[-1][1]
    return gradients, last, optimizer.state[model[0].weight]["follower_control"]


def test_ranks_share_the_slices_and_the_validation_set_only_over_a_group(tmp_path):
    alone = on_ranks(2, tmp_path, count_work, "intermediate", False)
    shared = on_ranks(2, tmp_path, count_work, "intermediate", True)
    assert max(result[0] for result in shared) < 0.65 * alone[0][0]
    assert torch.equal(alone[0][1], alone[1][1])
    assert not torch.isin(shared[0][1], shared[1][1]).any()
    assert (shared[0][2] - alone[0][2]).norm() < 0.2 * alone[0][2].norm()


def exact_run(rank, algorithm):
    model, data, val = regression()
    replica, plan = (
        DistributedDataParallel(model),
        ExactPlan(multiplier=3.0, leader_cost=0.1, tol=1e-9),
    )
    options = {"total_steps": 6, "slices": 6, "lr": 0.1, "alpha": 1.0, "algorithm": algorithm}
    optimizer = StackelbergOptimizer(replica, data, val, loss_fn=F.mse_loss, plan=plan, **options)
    for _ in range(6):
        optimizer.zero_grad()
        F.mse_loss(replica(data[0][rank::2]), data[1][rank::2]).backward()
        optimizer.step()
    return weights_of(model)


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_an_exact_plan_over_ranks_ends_where_solve_does(tmp_path, algorithm):
    costs = {"multiplier": 3.0, "leader_cost": 0.1, "beta": 1.0}
    solution = solve(*regression(), loss_fn=F.mse_loss, horizon=0.6, steps=6, tol=1e-9, **costs)
    for weights in on_ranks(2, tmp_path, exact_run, algorithm):
        assert (weights - solution.trajectory[-1]).abs().max() < 1e-7


def resume(rank, file, steps):
    model = classifier()
    replica = DistributedDataParallel(model)
    optimizer = stackelberg(replica, algorithm="intermediate", target=0.6, plan_every=6)
    if steps.start:
        for part, state in zip(
            (model, optimizer), torch.load(file, weights_only=True), strict=True
        ):
            part.load_state_dict(state)
    for step in steps:
        train_share(replica, optimizer, [step])
        if step == 14 and rank == 0:
            torch.save([model.state_dict(), optimizer.state_dict()], file)
    return weights_of(model), optimizer.report().target_met


def test_a_checkpoint_from_rank_zero_of_two_resumes_on_any_number(tmp_path):
    file = tmp_path / "checkpoint.pt"
    (expected, _), _ = on_ranks(2, tmp_path, resume, file, range(40))
    for size in (1, 2, 3):
        results = on_ranks(size, tmp_path, resume, file, range(15, 40))
        assert_same(results, [(expected if size == 2 else results[0][0], True)] * size)


def faults_on_rank_one(rank, algorithm):
    armed, outcomes = [], {}

    def loss(model, batch):
        value = F.cross_entropy(model(batch[0]), batch[1])
        fault = armed[-1] if armed and rank == 1 else None
        if fault == "error" and model.training:
            raise OSError("the disk is gone")
        return value * torch.nan if fault == ("train" if model.training else "val") else value

    model = classifier()
    replica = DistributedDataParallel(model)
    optimizer = stackelberg(replica, batch_loss=loss, algorithm=algorithm, plan_every=1, slices=4)
    train_share(replica, optimizer, range(3))
    for fault in ("error", "val", "train", None):
        armed.append(fault)
        before, message = weights_of(model), ""
        with warnings.catch_warnings(record=True) as caught:
            try:
                train_share(replica, optimizer, [3])
            except (OSError, RuntimeError, ValueError) as error:
                message = str(error)
        outcomes[fault] = (
            message + "".join(str(w.message) for w in caught),
            torch.equal(weights_of(model), before),
        )
    return outcomes, weights_of(model)


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_a_fault_on_one_rank_stops_or_skips_all(tmp_path, algorithm):
    results = on_ranks(2, tmp_path, faults_on_rank_one, algorithm)
    expected = {
        "error": ("the disk is gone", True),
        "val": ("loss is not finite", True),
        "train": ("was dropped", False),
    }
    for outcomes, weights in results:
        for fault, (cause, is_unchanged) in expected.items():
            assert cause in outcomes[fault][0]
            assert outcomes[fault][1] == is_unchanged
        assert outcomes[None] == ("", False)
        assert torch.equal(weights, results[0][1])


def lose_rank_one(rank):
    model = classifier()
    optimizer = stackelberg(model, process_group=dist.group.WORLD, plan_every=1)
    train(model, optimizer, 3)
    if rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    with pytest.raises(RuntimeError) as caught:
        train(model, optimizer, 3)
    return str(caught.value)


def test_a_killed_rank_gives_an_error(tmp_path):
    message, nothing = on_ranks(2, tmp_path, lose_rank_one, timeout=15)
    assert "Lost contact with another rank" in message
    assert nothing is None


def hidden_wrapper(rank):
    model = classifier()
    optimizer = stackelberg(model, plan_every=None)
    train_share(DistributedDataParallel(model), optimizer, range(40))
    moved, limited = weights_of(model), DistributedDataParallel(fitted(classifier(), TEST))
    start = val_loss(limited.module, TEST)
    optimizer = stackelberg(limited, val=blobs(2400, 2), max_rise=0.1, plan_every=None)
    train_share(limited, optimizer, range(40))
    return moved, weights_of(limited), val_loss(model, TEST), val_loss(limited.module, TEST) - start


def test_a_wrapper_that_comes_later_is_found_and_max_rise_holds(tmp_path):
    first, second = on_ranks(2, tmp_path, hidden_wrapper)
    assert_same(first, second)
    assert first[2] < 0.6
    assert first[3] < 0.14


def count_collectives(rank):
    counts = []
    with mock.patch.object(Ranks, "_call", autospec=True, side_effect=Ranks._call) as calls:
        for layers in (1, 8):
            model = nn.Sequential(nn.Linear(6, 200), *[nn.Linear(200, 200) for _ in range(layers)])
            options = {"target": 0.0, "plan_every": None, "process_group": dist.group.WORLD}
            optimizer = stackelberg(model, "sgd", total_steps=110, **options)
            optimizer.param_groups[0]["lr"] = 1e-4  # The target stays out of reach for both.
            train(model, optimizer, 66)
            calls.reset_mock()
            train(model, optimizer, range(66, 82))
            counts.append(calls.call_count)
    return counts


def test_collectives_do_not_grow_with_the_number_of_tensors(tmp_path):
    for few, many in on_ranks(2, tmp_path, count_collectives):
        assert 2 * 8 <= few == many <= 3 * 16  # There are 8 pushes in these 16 steps.


def steered_by_rank_zero(rank):
    results, trusted = [], tuple(tensor[: 0 if rank else None] for tensor in VAL)
    for loss_fn in (F.cross_entropy, F.multi_margin_loss):
        model = fitted(classifier())
        options = {"loss_fn": loss_fn, "train_data": TRAIN, "process_group": dist.group.WORLD}
        results.append(
            (steer(model, trusted, max_gradients=60, **options).trust, weights_of(model))
        )
    return results


def test_a_rank_without_trusted_data_takes_part_in_the_move(tmp_path):
    first, second = on_ranks(2, tmp_path, steered_by_rank_zero)
    assert_same(first, second)
    assert all(trust > 0 for trust, _ in first)
