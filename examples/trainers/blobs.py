"""The toy problem of the trainer examples: three classes, and 45% of the training labels wrong."""

import torch
import torch.nn.functional as F
from torch import nn


def examples(count: int, seed: int, wrong: float = 0.0) -> list[dict[str, torch.Tensor]]:
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(count) % 3
    features = 3 * F.one_hot(labels, 8) + torch.randn(count, 8, generator=generator)
    labels = torch.where(torch.rand(count, generator=generator) < wrong, (labels + 1) % 3, labels)
    return [{"features": x, "labels": y} for x, y in zip(features, labels, strict=True)]


TRAIN, VAL, TEST = examples(640, 0, wrong=0.45), examples(150, 1), examples(600, 2)


class Classifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(8, 32), nn.GELU(), nn.Linear(32, 3))

    def forward(self, features: torch.Tensor, labels: torch.Tensor) -> dict[str, torch.Tensor]:
        logits = self.layers(features)
        return {"loss": F.cross_entropy(logits, labels), "logits": logits}


@torch.no_grad()
def accuracy(model: Classifier) -> float:
    batch = torch.utils.data.default_collate(TEST)
    return float((model.cpu()(**batch)["logits"].argmax(1) == batch["labels"]).float().mean())
