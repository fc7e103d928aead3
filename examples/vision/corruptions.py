"""Six ways in which a training set can fall short of the data that its user trusts."""

from typing import NamedTuple

import torch
from torch import Tensor

TASKS = ("clean", "small", "noise", "flip", "tail", "spurious")


class Corruption(NamedTuple):
    """A training set, described without its pixels."""

    rows: Tensor  # The images that are kept
    labels: Tensor
    marks: Tensor | None = None  # The place of a bright pixel in each


def draw_corruption(task: str, labels: Tensor, *, size: int, rate: float, seed: int) -> Corruption:
    """Draw the training set of `task` from the labels of shuffled images.

    clean      the first `size` images
    small      a tenth of those
    noise      clean, with a share `rate` of the labels drawn at random
    flip       clean, with a share `rate` of the labels moved to the next class
    tail       all images, the classes kept at rates that fall from 1 to 1/100
    spurious   clean, with a bright pixel whose place names the class in 99% of the images
    """
    if task not in TASKS:
        raise ValueError(f"task={task!r} is unknown. Choose one of {', '.join(TASKS)}.")
    generator = torch.Generator().manual_seed(seed)
    classes = int(labels.max()) + 1
    if task == "tail":
        kept = torch.rand(len(labels), generator=generator) < 0.01 ** (labels / (classes - 1))
        return Corruption(kept.nonzero()[:, 0], labels[kept])

    size = min(size, len(labels)) // (10 if task == "small" else 1)
    labels, marks = labels[:size], None
    chance = torch.rand(size, generator=generator)
    random_labels = torch.randint(classes, (size,), generator=generator)
    if task == "noise":
        labels = torch.where(chance < rate, random_labels, labels)
    elif task == "flip":
        labels = torch.where(chance < rate, (labels + 1) % classes, labels)
    elif task == "spurious":
        marks = torch.where(chance < 0.99, labels, random_labels)
    return Corruption(torch.arange(size), labels, marks)


def corrupt(
    task: str, images: Tensor, labels: Tensor, *, size: int, rate: float, seed: int
) -> tuple[Tensor, Tensor]:
    """The training set of `task`, from shuffled images in memory with values in [0, 1]."""
    rows, labels, marks = draw_corruption(task, labels, size=size, rate=rate, seed=seed)
    return (images[rows] if marks is None else marked(images[rows], marks)), labels


def marked(images: Tensor, places: Tensor) -> Tensor:
    """A copy of one image or a batch, with one pixel of each made white."""
    pixels = images.flatten(-2)
    is_mark = torch.arange(pixels.shape[-1]) == places[..., None, None]
    return pixels.masked_fill(is_mark, 1.0).view_as(images)
