"""`rank_examples` against losses that are computed here, one example at a time."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, TensorDataset

from torch_stackelberg import rank_examples

from ..processes import on_ranks

COUNT = 150


def problem():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 3))
    return model, 3 * torch.randn(COUNT, 5), torch.randint(3, (COUNT,))


def cross_entropies(model, x, y):
    return F.cross_entropy(copy.deepcopy(model).eval()(x), y, reduction="none").detach()


def assert_ranked(ranking, losses, rows=range(COUNT)):
    assert sorted(ranking.rows.tolist()) == list(rows)
    torch.testing.assert_close(ranking.losses, losses[ranking.rows], rtol=1e-4, atol=1e-5)
    assert (ranking.losses.diff() <= 0).all()


class OwnBatches(BatchSampler):
    pass


class Stream(IterableDataset):
    def __init__(self, *tensors):
        self.tensors = tensors

    def __iter__(self):
        return zip(*self.tensors, strict=True)


@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: (x, y),
        lambda x, y: (x.numpy(), y.numpy()),
        TensorDataset,
        Stream,
        lambda x, y: DataLoader(TensorDataset(x, y), 16, shuffle=True, drop_last=True),
        lambda x, y: DataLoader(list(zip(x, y, strict=True)), 149),
        lambda x, y: list(DataLoader(TensorDataset(x, y), 16)),
        lambda x, y: DataLoader(
            TensorDataset(x, y), batch_sampler=OwnBatches(torch.randperm(COUNT), 16, False)
        ),
    ],
)
def test_rows_are_positions_in_the_data_set(form):
    model, x, y = problem()
    ranking = rank_examples(model, form(x, y), loss_fn=F.cross_entropy)
    assert_ranked(ranking, cross_entropies(model, x, y))


def test_each_row_of_a_sampler_is_listed_once():
    model, x, y = problem()
    data = DataLoader(TensorDataset(x, y), 2, sampler=[90, 7, 90, 31, 7])
    ranking = rank_examples(model, data, loss_fn=F.cross_entropy)
    assert_ranked(ranking, cross_entropies(model, x, y), [7, 31, 90])


@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda z, y: F.cross_entropy(z, y, torch.tensor([1.0, 5.0, 0.2])),
        lambda z, y: F.cross_entropy(z, y) + (z[:, 0] - 1).relu().mean(),
        lambda z, y: F.cross_entropy(z, y) + F.mse_loss(z[:, 1], y.float()),
        lambda z, y: (z[:, 0] - y).square().mean().sqrt(),
        lambda z, y: F.mse_loss(z.T, y.float().expand(3, -1)),  # The examples lie along axis 1.
    ],
)
def test_each_example_gets_the_loss_that_it_has_alone(loss_fn):
    model, x, y = problem()
    ranking = rank_examples(model, DataLoader(TensorDataset(x, y), 15), loss_fn=loss_fn)
    outputs = model.eval()(x).detach()
    assert_ranked(ranking, torch.stack([*map(loss_fn, outputs.split(1), y.split(1))]))


def test_one_of_torchs_criteria_takes_one_pass_per_batch_after_the_first():
    model, x, y = problem()
    sizes = []
    model.register_forward_hook(lambda _, inputs, __: sizes.append(len(inputs[0])))
    rank_examples(model, DataLoader(TensorDataset(x, y), 10), loss_fn=F.cross_entropy)
    assert (sizes.count(2), sizes[-14:]) == (10, [10] * 14)


def test_ignored_tokens_do_not_count():
    model, tokens = nn.Embedding(7, 7), torch.randint(7, (40, 6))
    labels = tokens.roll(1, 1).masked_fill(torch.arange(6) >= torch.arange(40)[:, None] % 7, -100)

    def batch_loss(model, batch):
        return F.cross_entropy(model(batch["tokens"]).flatten(0, 1), batch["labels"].flatten())

    rows = [{"tokens": a, "labels": b} for a, b in zip(tokens, labels, strict=True)]
    ranking = rank_examples(model, DataLoader(rows, 8), batch_loss=batch_loss)
    losses = torch.stack([*map(F.cross_entropy, model(tokens), labels)]).detach().nan_to_num()
    assert_ranked(ranking, losses, range(40))


def test_a_row_that_is_not_finite_comes_first_and_spoils_no_other():
    model, x, y = problem()
    losses, x[140, 2] = cross_entropies(model, x, y), math.nan
    ranking = rank_examples(model, (x, y), loss_fn=F.cross_entropy)
    assert (ranking.rows[0], ranking.losses[0].isnan()) == (140, True)
    torch.testing.assert_close(ranking.losses[1:], losses[ranking.rows[1:]], rtol=1e-4, atol=1e-5)


def test_a_frozen_model_that_squeezes_its_outputs():
    model, (_, x, y) = nn.Linear(5, 1).requires_grad_(False), problem()
    loss, tags = F.binary_cross_entropy_with_logits, (y > 0).float()
    ranking = rank_examples(model, (x, tags), loss_fn=lambda z, y: loss(z.squeeze(), y))
    assert_ranked(ranking, loss(model(x)[:, 0], tags, reduction="none"))


def test_it_leaves_no_trace():
    model, x, y = problem()
    state, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    rank_examples(model, DataLoader(TensorDataset(x, y), 16, True), loss_fn=F.cross_entropy)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)
    assert all(module.training for module in model.modules())


def test_what_cannot_be_ranked_is_refused():
    model, x, y = problem()
    with pytest.raises(ValueError, match="does not compare them with each other"):
        rank_examples(
            model, (x, y), loss_fn=lambda z, y: F.cross_entropy(z @ z.T, torch.arange(len(z)))
        )
    with pytest.raises(ValueError, match="cannot be cut into rows"):
        rank_examples(model, [(x, y[:1])], loss_fn=lambda z, y: z.mean())
    with pytest.raises(ValueError, match="data is empty"):
        rank_examples(model, (x[:0], y[:0]), loss_fn=F.cross_entropy)


def ranked_on_ranks(rank):
    model, x, y = problem()
    replica = nn.parallel.DistributedDataParallel(copy.deepcopy(model))
    rankings = [rank_examples(replica, (x, y), loss_fn=F.cross_entropy)] if rank == 1 else []
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    with pytest.raises(ValueError, match="differs between the ranks"):
        rank_examples(model, (x[rank:], y[rank:]), loss_fn=F.cross_entropy)
    return [*rankings, rank_examples(model, (x, y), loss_fn=F.cross_entropy)]


@pytest.mark.skipif(torch.__version__ < "2.7", reason="its FSDP2 does not run on CPUs")
def test_one_replica_ranks_alone_and_shards_rank_together(tmp_path):
    first, second = on_ranks(2, tmp_path, ranked_on_ranks)
    assert (len(first), len(second)) == (1, 2)
    for ranking in first + second:
        assert_ranked(ranking, cross_entropies(*problem()))
