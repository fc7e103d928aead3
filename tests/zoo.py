"""Models that trouble second derivatives. Each builder returns a model and one batch."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint


class Net(nn.Module):
    def __init__(self, forward, **parts):
        super().__init__()
        self.function = forward
        for name, part in parts.items():
            self.add_module(name, part)

    def forward(self, x):
        return self.function(self, x)


def _batch(*shape):
    return torch.randn(8, *shape), torch.arange(8) % 3


def _tokens():
    return torch.randint(11, (8, 5)), torch.arange(8) % 3


def _around(middle):
    layers = {"first": nn.Linear(4, 6), "inner": nn.Linear(6, 6), "head": nn.Linear(6, 3)}
    return Net(lambda m, x: m.head(middle(m, m.first(x).tanh()).tanh()), **layers), _batch(4)


def resnet():
    from torchvision.models.resnet import BasicBlock, ResNet

    model = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=3)
    model.layer3, model.layer4, model.fc = nn.Identity(), nn.Identity(), nn.Linear(128, 3)
    return model, _batch(3, 16, 16)


def transformer():
    layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, activation="gelu", batch_first=True)
    return Net(lambda m, x: m.layer(x).mean(1)[:, :3], layer=layer), _batch(5, 8)


def lstm():
    return Net(lambda m, x: m.rnn(x)[0][:, -1], rnn=nn.LSTM(4, 3, 2, batch_first=True)), _batch(
        5, 4
    )


def _embedding(sparse):
    parts = {"table": nn.Embedding(11, 6, sparse=sparse), "head": nn.Linear(6, 11)}
    return Net(lambda m, x: m.head(m.table(x).tanh().mean(1)), **parts), _tokens()


def tied():
    model, batch = _embedding(sparse=False)
    model.head.weight = model.table.weight
    return model, batch


def embedding_bag():
    return nn.Sequential(nn.EmbeddingBag(11, 6), nn.Tanh(), nn.Linear(6, 3)), _tokens()


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return 3 * ctx.saved_tensors[0] ** 2 * gradient


class Exponential(torch.autograd.Function):
    """Its backward pass can be differentiated without complaint, to a wrong result."""

    @staticmethod
    def forward(ctx, x):
        ctx.result = x.exp()
        return ctx.result.clone()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.result * gradient


def mostly_frozen():
    model, batch = _around(lambda m, x: m.inner(x))
    model.requires_grad_(False).inner.requires_grad_(True)
    return model, batch


MODELS = {
    "resnet": resnet,
    "transformer": transformer,
    "lstm": lstm,
    "tied": tied,
    "sparse": lambda: _embedding(sparse=True),
    "embedding_bag": embedding_bag,
    "checkpoint": lambda: _around(lambda m, x: checkpoint(m.inner, x, use_reentrant=False)),
    "reentrant": lambda: _around(lambda m, x: checkpoint(m.inner, x, use_reentrant=True)),
    "hardsigmoid": lambda: _around(lambda m, x: F.hardsigmoid(m.inner(x))),
    "once_differentiable": lambda: _around(lambda m, x: Cube.apply(m.inner(x)) + x),
    "silently_wrong": lambda: _around(lambda m, x: Exponential.apply(m.inner(x))),
    "dropout": lambda: _around(lambda m, x: F.dropout(m.inner(x), 0.3, m.training)),
    "mostly_frozen": mostly_frozen,
}


def loss_of(model, batch):
    x = batch[0].to(next(model.parameters()).dtype) if batch[0].is_floating_point() else batch[0]
    return F.cross_entropy(model(x), batch[1])


def trainable(model):
    return [p for p in model.parameters() if p.requires_grad]
