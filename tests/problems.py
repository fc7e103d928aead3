"""Small problems that several test files share."""

import copy

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset

from torch_stackelberg import StackelbergOptimizer

BASES = {
    "sgd": lambda parameters: torch.optim.SGD(parameters, 0.05, momentum=0.9),
    "adamw": lambda parameters: torch.optim.AdamW(parameters, 0.01),
    "rmsprop": lambda parameters: torch.optim.RMSprop(parameters, 0.003),
}
ALGORITHMS = ("gradient", "augmented", "intermediate")


def weights_of(model):
    return parameters_to_vector(model.parameters()).detach().clone()


def regression(hidden=5):
    """A tanh network in float64, with biased training targets and exact validation targets."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, hidden), nn.Tanh(), nn.Linear(hidden, 1)).double()
    x = torch.randn(40, 3, dtype=torch.float64)
    y = x[:, :1].sin() + 0.5 * x[:, 1:2]
    return model, (x[:28], y[:28] + 0.4), (x[28:], y[28:])


def blobs(count, seed, flip=0.0):
    """Three classes; a share `flip` of the labels is moved to the next class."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(count) % 3
    x = 2 * F.one_hot(y, 6) + torch.randn(count, 6, generator=generator)
    return x, torch.where(torch.rand(count, generator=generator) < flip, (y + 1) % 3, y)


def classifier(noisy=False):
    """With `noisy`, it has BatchNorm and dropout."""
    torch.manual_seed(0)
    middle = [nn.BatchNorm1d(16), nn.Dropout(0.1)] if noisy else []
    return nn.Sequential(nn.Linear(6, 16), *middle, nn.Tanh(), nn.Linear(16, 3))


TRAIN, VAL, TEST = blobs(192, 1, flip=0.45), blobs(90, 2), blobs(3000, 3)


def over_tokens(outputs, y):
    return F.cross_entropy(outputs.mT, y)


def loader(data, size=32, **options):
    return DataLoader(TensorDataset(*data), size, **options)


def stackelberg(model, base="adamw", train=None, val=None, **options):
    """The optimizer on the blobs, with 40 steps and a short move, unless told otherwise."""
    given = {"total_steps": 40, "budget": 5}
    given |= {} if "batch_loss" in options else {"loss_fn": F.cross_entropy}
    given |= {"base": BASES[base](model.parameters()) if isinstance(base, str) else base}
    train, val = loader(TRAIN) if train is None else train, loader(VAL) if val is None else val
    return StackelbergOptimizer(model, train, val, **given | options)


def batch_at(step, dtype=torch.float32):
    rows = slice(step % 6 * 32, step % 6 * 32 + 32)
    return TRAIN[0][rows].to(dtype), TRAIN[1][rows]


def backward(model, optimizer, step):
    torch.default_generator.manual_seed(step)  # torch.manual_seed is slow.
    x, y = batch_at(step, next(model.parameters()).dtype)
    optimizer.zero_grad()
    loss = F.cross_entropy(model(x), y)
    loss.backward()
    return loss


def train(model, optimizer, steps, scheduler=None):
    for step in range(steps) if isinstance(steps, int) else steps:
        backward(model, optimizer, step)
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
    return model


def fitted(model, data=TRAIN, steps=100, loss_fn=F.cross_entropy, optimizer=None):
    """The model after steps on all of `data` at once, by default those of plain AdamW."""
    optimizer = optimizer or BASES["adamw"](model.parameters())
    for _ in range(steps):
        optimizer.zero_grad()
        loss_fn(model(data[0]), data[1]).backward()
        optimizer.step()
    return model


def val_loss(model, data=VAL):
    twin = copy.deepcopy(model).eval()
    with torch.no_grad():
        return F.cross_entropy(twin(data[0].to(next(twin.parameters()).dtype)), data[1]).item()


def assert_same(a, b):
    """Bit equality of nested states."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_same(a[key], b[key])
    elif isinstance(a, (list, tuple)):
        for x, y in zip(a, b, strict=True):
            assert_same(x, y)
    elif isinstance(a, torch.Tensor):
        assert a.dtype == b.dtype
        assert torch.equal(a, b)
    else:
        assert a == b
