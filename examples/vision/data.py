"""Where the training, trusted and test images come from."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_stackelberg import split

from .folders import ImageFiles
from .images import Images

Pair = tuple[Tensor, Tensor]
DATASETS = ("digits", "fashion_mnist", "cifar10", "folder")


def load_splits(
    name: str, root: str, image_size: int | None, val_size: int, seed: int
) -> tuple[Images, Images, Images]:
    """The shuffled training images, the trusted ones, and the test set."""
    if name == "folder":
        pool, val, test = _folders(Path(root), image_size or 32, seed)
    else:
        pool, test = _packaged(name, root, image_size, seed)
        val = None
    if val is None:
        if not 0 < val_size < len(pool):
            raise ValueError(f"val_size={val_size} is out of range for {len(pool)} images.")
        pool, val = _divided(pool, val_size / len(pool), seed)
    order = torch.randperm(len(pool), generator=torch.Generator().manual_seed(seed))
    return pool.subset(order), val, test


def class_names(dataset: str, images: Images, count: int) -> list[str]:
    if isinstance(images.source, ImageFiles):
        return list(images.source.classes)
    if dataset == "fashion_mnist":
        from torchvision.datasets import FashionMNIST

        return list(FashionMNIST.classes)
    if dataset == "cifar10":
        return "airplane automobile bird cat deer dog frog horse ship truck".split()  # noqa: SIM905
    return [str(label) for label in range(count)]


def _packaged(name: str, root: str, size: int | None, seed: int) -> tuple[Images, Images]:
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        images, labels = torch.tensor(digits.images)[:, None] / 16, torch.tensor(digits.target)
        return _divided(_resized((images.float(), labels.long()), size), 0.3, seed)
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
    return _resized(train, size), _resized(test, size)


def _resized(pair: Pair, size: int | None) -> Images:
    return Images.of(pair[0] if size is None else F.adaptive_avg_pool2d(pair[0], size), pair[1])


def _folders(root: Path, size: int, seed: int) -> tuple[Images, Images | None, Images]:
    """Read root/CLASS/*, or root/train/CLASS/* with root/val and root/test where they exist."""
    if not root.is_dir():
        raise ValueError(f"root={root} is not a folder. It should hold one folder per class.")
    is_divided = (root / "train").is_dir()
    files = ImageFiles(root / "train" if is_divided else root, size)
    pool = Images.of(files, files.labels(files.classes))

    def part(name: str) -> Images | None:
        if not (is_divided and (root / name).is_dir()):
            return None
        others = ImageFiles(root / name, size)
        return Images.of(others, others.labels(files.classes))

    val, test = part("val"), part("test")
    if test is None:
        pool, test = _divided(pool, 0.2, seed)
    return pool, val, test


def _divided(images: Images, share: float, seed: int) -> tuple[Images, Images]:
    rest, taken = split((torch.arange(len(images)),), share, stratify=images.labels, seed=seed)
    return images.subset(*rest), images.subset(*taken)
