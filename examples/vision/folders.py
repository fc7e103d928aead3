"""Image files in one folder per class. Only their names are held in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from PIL import Image, ImageOps
from torch import Tensor


class ImageFiles:
    """The images under `path`, each scaled and cropped to a square of `size` when it is read."""

    def __init__(self, path: Path, size: int) -> None:
        from torchvision import datasets

        folder = datasets.ImageFolder(path)
        self.path, self.classes, self.samples = path, folder.classes, folder.samples
        self.size = size
        for file, _ in self.samples:
            with _opened(file):  # Reads the header only, to find a stray file before training.
                pass

    def __getitem__(self, index: int) -> Tensor:
        return read_image(self.samples[index][0], self.size)

    def labels(self, classes: list[str]) -> Tensor:
        """The place of each image's class in `classes`, which are those of the training folder."""
        if unknown := sorted(set(self.classes) - set(classes)):
            raise ValueError(f"{self.path} has classes that the training folder lacks: {unknown}.")
        places = [classes.index(name) for name in self.classes]
        return torch.tensor([places[label] for _, label in self.samples])


def read_image(
    file: str | Path, size: int, channels: int = 3, interpolation: str = "bilinear"
) -> Tensor:
    """The image upright, with its shorter side scaled to `size`, as a central square in [0, 1]."""
    from torchvision.transforms import functional

    with _opened(file) as image:
        upright = ImageOps.exif_transpose(image).convert("L" if channels == 1 else "RGB")
    scaled = functional.resize(upright, size, functional.InterpolationMode(interpolation))
    return functional.to_tensor(functional.center_crop(scaled, size))


@contextmanager
def _opened(file: str | Path) -> Iterator[Image.Image]:
    try:
        with Image.open(file) as image:
            yield image
    except OSError as error:
        raise ValueError(f"{file} is not a readable image ({error}). Replace it.") from None
