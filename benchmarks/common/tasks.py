"""The data sets and training set-ups on which recipes are compared."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples.vision.corruptions import corrupt
from examples.vision.models import build_model

Pair = tuple[Tensor, Tensor]
BATCH = 128
MEAN, DEVIATION = 0.286, 0.33  # Of the pooled pixels
RESERVED = 2000  # Kept out of every training set, so that it is the same for each validation size.


@dataclass
class Task:
    train: Pair
    val: Pair
    test: Pair
    loss_fn: Callable[[Tensor, Tensor], Tensor] = F.cross_entropy

    @property
    def has_tags(self) -> bool:
        return self.loss_fn is F.binary_cross_entropy_with_logits

    def score(self, model: nn.Module, split: Pair | None = None) -> float:
        """Accuracy, R² for a regression, or the mean average precision of tags, in percent.

        By default it is taken on the test split.
        """
        x, y = split or self.test
        output = outputs(model, x)
        if self.has_tags:
            from sklearn.metrics import average_precision_score

            return 100 * float(average_precision_score(y, output))
        if y.is_floating_point():
            return 100 * float(1 - F.mse_loss(output, y) / y.var())
        return 100 * float((output.argmax(1) == y).float().mean())


@torch.no_grad()
def outputs(model: nn.Module, x: Tensor) -> Tensor:
    was_training = model.training
    found = torch.cat([model.eval()(part) for part in x.split(1000)])
    model.train(was_training)
    return found


@functools.cache
def fashion(train: bool) -> Pair:
    """Fashion-MNIST, pooled to 14 by 14."""
    from torchvision.datasets import FashionMNIST

    data = FashionMNIST("data", train=train, download=True)
    return F.avg_pool2d(data.data[:, None] / 255, 2), data.targets


def load_task(name: str, seed: int, val_size: int = 500) -> Task:
    """One of the six corruptions, or "shift" or "tabular"."""
    if name == "tabular":
        return _tabular(seed, val_size)
    x, y = fashion(True)
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    trusted, rest = order[:val_size], order[RESERVED:]
    corruption = "clean" if name == "shift" else name
    train = corrupt(corruption, x[rest], y[rest], size=20_000, rate=0.4, seed=seed + 1)
    val, test = (x[trusted], y[trusted]), fashion(False)
    if name == "shift":  # The images that matter lie on their side.
        val, test = ((x.rot90(1, (2, 3)).contiguous(), y) for x, y in (val, test))
    return Task(*(((x - MEAN) / DEVIATION, y) for x, y in (train, val, test)))


def _tabular(seed: int, val_size: int) -> Task:
    """Friedman's first regression problem; the training targets carry a smooth bias."""
    from sklearn.datasets import make_friedman1

    x, y = (torch.tensor(a).float() for a in make_friedman1(27_000, noise=1, random_state=seed))
    x, y = (x - 0.5) * 12**0.5, ((y - y.mean()) / y.std())[:, None]
    biased = 0.8 * y + 0.3 * x[:, 5:6] + 0.3 * (x[:, :1] > 0)
    train = x[RESERVED:22_000], biased[RESERVED:22_000]
    return Task(train, (x[:val_size], y[:val_size]), (x[22_000:], y[22_000:]), F.mse_loss)


@dataclass(frozen=True)
class Setup:
    """A model with its usual optimizer, under a "cosine" or "constant" learning rate."""

    model: str
    schedule: str
    length: int | None = None

    @property
    def steps(self) -> int:
        return self.length or (2500 if self.model == "mlp" else 1200)

    def build(self, task: Task, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        x, y = task.train
        shape = x.shape[1:] if x.ndim > 2 else (1, 1, x.shape[1])
        width = y[0].numel() if y.is_floating_point() else int(y.max()) + 1
        return build_model(self.model, shape, width)

    def optimizer(self, model: nn.Module, scale: float = 1.0) -> torch.optim.Optimizer:
        if self.model == "mlp":
            return torch.optim.AdamW(model.parameters(), 2e-3 * scale, fused=True)
        return torch.optim.SGD(model.parameters(), 0.05 * scale, momentum=0.9, weight_decay=5e-4)

    def scheduler(self, optimizer: torch.optim.Optimizer) -> torch.optim.lr_scheduler.LRScheduler:
        if self.schedule == "cosine":
            return torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        return torch.optim.lr_scheduler.ConstantLR(optimizer, factor=1.0)


def batches(data: Pair, seed: int, size: int = BATCH) -> Iterator[Pair]:
    """Shuffled batches without end."""
    x, y = data
    generator = torch.Generator().manual_seed(seed)
    size = min(size, len(x))
    while True:
        order = torch.randperm(len(x), generator=generator)
        for rows in order[: len(x) // size * size].split(size):
            yield x[rows], y[rows]
