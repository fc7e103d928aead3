"""Six ways in which a training set can fall short of the data that its user trusts."""

import torch
from torch import Tensor

TASKS = ("clean", "small", "noise", "flip", "tail", "spurious")


def corrupt(
    task: str, images: Tensor, labels: Tensor, *, size: int, rate: float, seed: int
) -> tuple[Tensor, Tensor]:
    """Draw the training set of `task` from shuffled images with values in [0, 1].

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
        return images[kept], labels[kept]

    size = min(size, len(labels)) // (10 if task == "small" else 1)
    images, labels = images[:size].clone(), labels[:size]
    chance = torch.rand(size, generator=generator)
    random_labels = torch.randint(classes, (size,), generator=generator)
    if task == "noise":
        labels = torch.where(chance < rate, random_labels, labels)
    elif task == "flip":
        labels = torch.where(chance < rate, (labels + 1) % classes, labels)
    elif task == "spurious":
        place = torch.where(chance < 0.99, labels, random_labels)
        images.flatten(2)[torch.arange(size), :, place] = 1.0
    return images, labels
