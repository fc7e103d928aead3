"""Three classifiers to train from scratch, and pretrained ones by name."""

import math
from pathlib import Path

from torch import nn

from .pretrained import load_pretrained

OWN_MODELS = ("mlp", "cnn", "resnet18")


def build_model(name: str, shape: tuple[int, ...], classes: int) -> nn.Module:
    """A classifier for images of `shape`, which is (channels, height, width)."""
    channels, height, width = shape
    if name == "mlp":
        return nn.Sequential(
            nn.Flatten(),
            nn.Linear(math.prod(shape), 256),
            nn.ReLU(),
            nn.Linear(256, 128),
            nn.ReLU(),
            nn.Linear(128, classes),
        )
    if name == "cnn":
        return nn.Sequential(
            *_halving_block(channels, 16),
            *_halving_block(16, 32),
            nn.Flatten(),
            nn.Linear(32 * math.ceil(height / 4) * math.ceil(width / 4), 64),
            nn.ReLU(),
            nn.Linear(64, classes),
        )
    if name == "resnet18":
        from torchvision.models import resnet18

        model = resnet18(num_classes=classes)
        model.conv1 = nn.Conv2d(channels, 64, 7, stride=2, padding=3, bias=False)
        return model
    if Path(name).name != name or Path(name).is_dir():
        return load_pretrained(name, shape, classes)
    raise ValueError(
        f"model={name!r} is unknown. Choose mlp, cnn or resnet18, or give the full name of a "
        "pretrained model, such as timm/resnet18.a1_in1k."
    )


def _halving_block(inputs: int, outputs: int) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, 3, stride=2, padding=1, bias=False)
    return [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]
