"""The optimizer's own reading of the user's data."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, TensorDataset

from ..problems import (
    TRAIN,
    VAL,
    assert_same,
    blobs,
    classifier,
    loader,
    stackelberg,
    train,
    val_loss,
    weights_of,
)


class Examples(torch_data.IterableDataset):
    def __init__(self, data):
        self.data = data

    def __iter__(self):
        return ((self.data[0][k], self.data[1][k]) for k in torch.randperm(len(self.data[0])))


class Batches:
    def __init__(self, data):
        self.data = data

    def __iter__(self):
        return iter(loader(self.data, 40, shuffle=True))


class Indexable:
    def __init__(self, data):
        self.data = data

    def __len__(self):
        return len(self.data[0])

    def __getitem__(self, index):
        return self.data[0][index], self.data[1][index]


class Wrapper:
    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        yield from self.batches


def padded(data):
    """The data, followed by poison that the sampler leaves out."""
    return TensorDataset(torch.cat([data[0], data[0] * torch.nan]), data[1].repeat(2))


FORMS = {
    "pair": lambda data: data,
    "dataset": lambda data: TensorDataset(*data),
    "numpy pair": lambda data: tuple(x.numpy() for x in data),
    "dataset of no class": Indexable,
    "loader": lambda data: loader(data, 37, shuffle=True, drop_last=True),
    "list": lambda data: list(loader(data, 37)),
    "re-iterable": Batches,
    "iterable dataset": Examples,
    "iterable loader": lambda data: DataLoader(Examples(data), 37),
    "unbatched loader": lambda data: DataLoader(list(loader(data, 37)), batch_size=None),
    "subset sampler": lambda data: DataLoader(
        padded(data), 37, sampler=torch_data.SubsetRandomSampler(range(len(data[0])))
    ),
    "own sampler": lambda data: DataLoader(padded(data), 37, sampler=list(range(len(data[0])))),
    "batch sampler": lambda data: DataLoader(
        padded(data), batch_sampler=[range(20), range(20, len(data[0]))]
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_mean_over_all_examples_and_resumes_exactly(form):
    def build():
        model = classifier()
        return model, stackelberg(
            model, train=FORMS[form](TRAIN), val=FORMS[form](VAL), target=0.6, plan_every=3
        )

    first, second = build(), build()
    train(*first, 23)
    for source, destination in zip(first, second, strict=True):
        destination.load_state_dict(source.state_dict())
    assert_same(*(weights_of(train(*run, range(23, 40))) for run in (first, second)))
    assert first[1].report().val_loss == pytest.approx(val_loss(first[0]), rel=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"num_workers": 1, "persistent_workers": True}, {"generator": True}]
)
@pytest.mark.parametrize("outer", [lambda batches: batches, Wrapper], ids=["bare", "wrapped"])
def test_the_users_batch_order_is_undisturbed(options, outer):
    def order(wrap):
        model = classifier()
        own = {"generator": torch.Generator().manual_seed(1)} if "generator" in options else options
        batches = outer(loader(TRAIN, shuffle=True, **own))
        optimizer, seen = wrap(model, batches), []
        for _ in range(3):
            for x, y in batches:
                seen.append(x)
                optimizer.zero_grad()
                F.cross_entropy(model(x), y).backward()
                optimizer.step()
        return seen

    expected = order(lambda model, _: torch.optim.SGD(model.parameters()))
    assert_same(
        order(
            lambda model, batches: stackelberg(
                model, train=batches, val=batches, plan_every=2, total_steps=15
            )
        ),
        expected,
    )


def test_huge_data_sets_are_sampled_and_never_listed():
    class Huge(torch_data.Dataset):
        reads = 0

        def __len__(self):
            return 10**12

        def __getitem__(self, index):
            Huge.reads += 1
            return TRAIN[0][index % 192], TRAIN[1][index % 192]

    model = classifier()
    train(model, stackelberg(model, train=DataLoader(Huge(), 32, shuffle=True), val=Huge()), 39)
    assert 0 < Huge.reads < 2500


def test_an_endless_training_stream():
    class Endless:
        def __iter__(self):
            return (blobs(32, seed, 0.45) for seed in range(10**12))

    model = classifier()
    assert val_loss(train(model, stackelberg(model, train=Endless()), 40)) < 0.7


def test_a_model_with_a_fixed_batch_size():
    model = nn.Sequential(nn.Flatten(0), nn.Unflatten(0, (32, 6)), classifier())
    optimizer = stackelberg(model, val=loader(blobs(96, 2)))
    train(model, optimizer, 40)
    assert optimizer.report().val_loss < 0.7


def test_a_loss_may_consume_its_batch():
    def loss(model, batch):
        return F.cross_entropy(model(batch.pop("x")), batch.pop("y"))

    model, data = classifier(), [{"x": VAL[0], "y": VAL[1], "names": ["a"] * 90}]
    assert (
        val_loss(train(model, stackelberg(model, train=data, val=data, batch_loss=loss), 40)) < 0.7
    )
    assert set(data[0]) == {"x", "y", "names"}


def test_a_hugging_face_data_set():
    datasets = pytest.importorskip("datasets")

    def loss(model, batch):
        return F.cross_entropy(model(batch["x"]), batch["y"])

    model = classifier()
    data = datasets.Dataset.from_dict({"x": VAL[0], "y": VAL[1]}).with_format("torch")
    optimizer = stackelberg(model, train=data, val=data, batch_loss=loss, plan_every=None)
    assert val_loss(train(model, optimizer, 40)) < 0.6
    assert optimizer.report().val_loss == pytest.approx(val_loss(model), rel=1e-5)


def test_an_endless_trusted_stream_is_sampled_with_a_warning():
    class Endless:
        def __iter__(self):
            return itertools.cycle([blobs(4096, seed) for seed in range(4)])

    model = classifier()
    with pytest.warns(UserWarning, match="seems endless"):
        optimizer = stackelberg(model, val=Endless(), plan_every=None)
    assert val_loss(train(model, optimizer, 40)) < 0.6
