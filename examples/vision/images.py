"""A set of labelled images that can be divided and spoilt without reading a pixel."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.data import Dataset

from .corruptions import draw_corruption, marked
from .folders import ImageFiles


@dataclass(eq=False)
class Images(Dataset):
    """The `rows` of `source`, with values in [0, 1]."""

    source: Tensor | ImageFiles
    rows: Tensor
    labels: Tensor
    marks: Tensor | None = None

    @classmethod
    def of(cls, source: Tensor | ImageFiles, labels: Tensor) -> "Images":
        return cls(source, torch.arange(len(labels)), labels)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        image = self.source[int(self.rows[index])]
        if self.marks is not None:
            image = marked(image, self.marks[index])
        return image, int(self.labels[index])

    def origin(self, index: int) -> str | int:
        """The image's file, or else its row in the packaged data set."""
        row = int(self.rows[index])
        return self.source.samples[row][0] if isinstance(self.source, ImageFiles) else row

    def subset(self, indices: Tensor) -> "Images":
        marks = None if self.marks is None else self.marks[indices]
        return Images(self.source, self.rows[indices], self.labels[indices], marks)

    def corrupted(self, task: str, *, size: int, rate: float, seed: int) -> "Images":
        kept, labels, marks = draw_corruption(task, self.labels, size=size, rate=rate, seed=seed)
        return Images(self.source, self.rows[kept], labels, marks)
