"""Image sets as tensors with values in [0, 1]."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_stackelberg import split

Pair = tuple[Tensor, Tensor]
DATASETS = ("digits", "fashion_mnist", "cifar10", "folder")


def load_splits(
    name: str, root: str, image_size: int | None, val_size: int, seed: int
) -> tuple[Pair, Pair, Pair]:
    """The shuffled training images, the trusted ones, and the test set."""
    if name == "folder":
        pool, val, test = _folders(Path(root), image_size or 32, seed)
    else:
        pool, test = (_resized(pair, image_size) for pair in _packaged(name, root, seed))
        val = None
    if val is None:
        if not 0 < val_size < len(pool[0]):
            raise ValueError(f"val_size={val_size} is out of range for {len(pool[0])} images.")
        pool, val = split(pool, val_size / len(pool[0]), stratify=pool[1], seed=seed)
    order = torch.randperm(len(pool[0]), generator=torch.Generator().manual_seed(seed))
    return (pool[0][order], pool[1][order]), val, test


def _packaged(name: str, root: str, seed: int) -> tuple[Pair, Pair]:
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        images, labels = torch.tensor(digits.images)[:, None] / 16, torch.tensor(digits.target)
        return split((images.float(), labels.long()), 0.3, stratify=labels, seed=seed)
    from torchvision import datasets

    if name == "fashion_mnist":
        sets = [datasets.FashionMNIST(root, train, download=True) for train in (True, False)]
        train, test = ((s.data[:, None] / 255, s.targets) for s in sets)
    elif name == "cifar10":
        sets = [datasets.CIFAR10(root, train, download=True) for train in (True, False)]
        train, test = (
            (torch.tensor(s.data).permute(0, 3, 1, 2) / 255, torch.tensor(s.targets)) for s in sets
        )
    else:
        raise ValueError(f"dataset={name!r} is unknown. Choose one of {', '.join(DATASETS)}.")
    return train, test


def _resized(pair: Pair, size: int | None) -> Pair:
    return pair if size is None else (F.adaptive_avg_pool2d(pair[0], size), pair[1])


def _folders(root: Path, size: int, seed: int) -> tuple[Pair, Pair | None, Pair]:
    """Read root/CLASS/*, or root/train/CLASS/* with root/val and root/test where they exist."""
    if not root.is_dir():
        raise ValueError(f"root={root} is not a folder. It should hold one folder per class.")
    is_divided = (root / "train").is_dir()
    pool, classes = _folder(root / "train" if is_divided else root, size)
    val, test = (
        _folder(root / part, size, classes)[0] if is_divided and (root / part).is_dir() else None
        for part in ("val", "test")
    )
    if test is None:
        pool, test = split(pool, 0.2, stratify=pool[1], seed=seed)
    return pool, val, test


def _folder(path: Path, size: int, classes: list[str] | None = None) -> tuple[Pair, list[str]]:
    from torchvision import datasets, transforms

    prepare = [transforms.Resize(size), transforms.CenterCrop(size), transforms.ToTensor()]
    folder = datasets.ImageFolder(path, transforms.Compose(prepare))
    classes = classes or folder.classes
    if unknown := sorted(set(folder.classes) - set(classes)):
        raise ValueError(f"{path} has classes that the training folder lacks: {unknown}.")
    labels = torch.tensor([classes.index(folder.classes[label]) for label in folder.targets])
    return (torch.stack([image for image, _ in folder]), labels), classes
