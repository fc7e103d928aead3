"""Image files in one folder per class. Only their names are held in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor


class ImageFiles:
    """The images under `path`, each scaled and cropped to a square of `size` when it is read."""

    def __init__(self, path: Path, size: int) -> None:
        from torchvision import datasets, transforms

        folder = datasets.ImageFolder(path)
        self.path, self.classes, self.samples = path, folder.classes, folder.samples
        self.prepare = transforms.Compose(
            [transforms.Resize(size), transforms.CenterCrop(size), transforms.ToTensor()]
        )
        for file, _ in self.samples:
            with _opened(file):  # Reads the header only, to find a stray file before training.
                pass

    def __getitem__(self, index: int) -> Tensor:
        with _opened(self.samples[index][0]) as image:
            return self.prepare(image.convert("RGB"))

    def labels(self, classes: list[str]) -> Tensor:
        """The place of each image's class in `classes`, which are those of the training folder."""
        if unknown := sorted(set(self.classes) - set(classes)):
            raise ValueError(f"{self.path} has classes that the training folder lacks: {unknown}.")
        places = [classes.index(name) for name in self.classes]
        return torch.tensor([places[label] for _, label in self.samples])


@contextmanager
def _opened(file: str) -> Iterator[Image.Image]:
    try:
        with Image.open(file) as image:
            yield image
    except OSError as error:
        raise ValueError(f"{file} is not a readable image ({error}). Replace it.") from None
