"""A picture of what the leader changed."""

from pathlib import Path

import torch
from disputes import Dispute
from matplotlib.figure import Figure, SubFigure
from torch import Tensor
from training import Scores

from .images import Images

_ROWS, _COLUMNS = 3, 6
_MOST_CLASSES = 20


def save_gallery(
    path: Path,
    train: Images,
    disputes: list[Dispute],
    before: Scores,
    after: Scores,
    names: list[str],
) -> None:
    """`before` and `after` are the scores on the test set, on either side of the leader's move."""
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(1.15, 1))
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _draw_disputed(left, train, disputes[: _ROWS * _COLUMNS])
    _draw_accuracies(right, before, after, names)
    figure.savefig(path, dpi=100)


def class_accuracies(scores: Scores, classes: int) -> Tensor:
    """In percent, and NaN for a class without test images."""
    right = scores.labels[scores.predictions == scores.labels]
    return 100 * right.bincount(minlength=classes) / scores.labels.bincount(minlength=classes)


def _draw_disputed(figure: SubFigure, train: Images, disputes: list[Dispute]) -> None:
    title = "The most disputed training images: their label → the steered model's"
    figure.suptitle(title if disputes else "The steered model disputes no training label")
    for k, axes in enumerate(figure.subplots(_ROWS, _COLUMNS).flat):
        axes.axis("off")
        for row, _, label, prediction in disputes[k : k + 1]:
            image = train[row][0].permute(1, 2, 0).clamp(0, 1)
            axes.imshow(image.squeeze(2), cmap="gray_r", vmin=0, vmax=1)
            separator = "\n" if len(label + prediction) > 8 else " "
            axes.set_title(f"{label}{separator}→ {prediction}", fontsize="medium", parse_math=False)


def _draw_accuracies(figure: SubFigure, before: Scores, after: Scores, names: list[str]) -> None:
    old, new = (class_accuracies(scores, len(names)) for scores in (before, after))
    changed = (new - old).abs().nan_to_num(-1).argsort(descending=True)
    shown = changed[:_MOST_CLASSES].sort().values
    which = "each class" if len(shown) == len(names) else "the classes that changed most"
    figure.suptitle(f"Test accuracy of {which}, in percent")
    axes, places = figure.subplots(), torch.arange(len(shown))
    axes.bar(places - 0.2, old[shown], 0.4, color="0.7", label="before the leader's move")
    axes.bar(places + 0.2, new[shown], 0.4, color="C0", label="after it")
    labels = [names[k] for k in shown]
    axes.set_xticks(places, labels, rotation=90 * (max(map(len, labels)) > 3), parse_math=False)
    axes.set_ylim(0, 100)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
