"""Pairs of an old task, which a model knows, and a new one, which it is to learn."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.common.store import cached_model
from benchmarks.common.tasks import BATCH, DEVIATION, MEAN, Pair, Setup, Task, fashion
from benchmarks.move.rivals import plainly_trained

KEPT = 400


def token_loss(logits: Tensor, targets: Tensor) -> Tensor:
    return F.cross_entropy(logits.flatten(0, 1), targets.flatten(0, 1))


@dataclass
class TaskPair:
    model: nn.Module
    new: Task  # Its validation set holds the kept examples of the old task.
    old_test: Pair
    base: Callable[[nn.Module], torch.optim.Optimizer]
    steps: int
    batch: int = BATCH

    @torch.no_grad()
    def loss(self, model: nn.Module, data: Pair) -> float:
        parts = zip(*(tensor.split(4 * self.batch) for tensor in data), strict=True)
        total = sum(float(self.new.loss_fn(model.eval()(x), y)) * len(x) for x, y in parts)
        return total / len(data[0])

    def score(self, model: nn.Module) -> float:
        """On the new task: accuracy or R² in percent, or for text, −100 times the loss."""
        is_text = self.new.loss_fn is token_loss
        return -100 * self.loss(model, self.new.test) if is_text else self.new.score(model)


def _pretrained(name: str, kind: str, old: Pair, old_test: Pair, new: Task, seed: int) -> TaskPair:
    (x, y), setup = old, Setup(kind, "cosine", 1200)
    new.val = x[:KEPT], y[:KEPT]
    model = cached_model(
        f"{name} {seed}",
        setup.build(new, seed),
        lambda: plainly_trained(new, setup, seed, (x[KEPT:], y[KEPT:])),
    )
    return TaskPair(model, new, old_test, lambda model: setup.optimizer(model, 0.5), 600)


def _images(seed: int) -> tuple[Pair, Pair]:
    (x, y), (test_x, test_y) = fashion(True), fashion(False)
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    return ((x[order] - MEAN) / DEVIATION, y[order]), ((test_x - MEAN) / DEVIATION, test_y)


def transposed(seed: int) -> TaskPair:
    """An MLP that knows Fashion-MNIST learns the transposed images."""
    (x, y), test = _images(seed)
    train = x[30_000:].mT.contiguous(), y[30_000:]
    new = Task(train, train, (test[0].mT.contiguous(), test[1]))
    return _pretrained("transposed", "mlp", (x[:30_000], y[:30_000]), test, new, seed)


def new_classes(seed: int) -> TaskPair:
    """A CNN that knows five classes of Fashion-MNIST learns the other five."""
    (old, new), (old_test, test) = (
        [(x[rows], y[rows]) for rows in (y < 5, y >= 5)] for x, y in _images(seed)
    )
    return _pretrained("new_classes", "cnn", old, old_test, Task(new, new, test), seed)


def regression(seed: int) -> TaskPair:
    """An MLP that knows Friedman's first function learns another, in an overlapping region."""
    from sklearn.datasets import make_friedman1

    x, y = (torch.tensor(a).float() for a in make_friedman1(40_000, noise=1, random_state=seed))
    x, y = (x - 0.5) * 12**0.5, ((y - y.mean()) / y.std())[:, None]
    other = x[20_000:].roll(3, 1) + 0.6
    train, test = (other[:15_000], y[20_000:35_000]), (other[15_000:], y[35_000:])
    old, old_test = (x[:15_000], y[:15_000]), (x[15_000:20_000], y[15_000:20_000])
    return _pretrained(
        "regression", "mlp", old, old_test, Task(train, train, test, F.mse_loss), seed
    )
