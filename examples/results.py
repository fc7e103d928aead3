"""How the image and text examples measure and show their results."""

from pathlib import Path

from launch import World
from torch import Tensor, nn
from torch.utils.data import DataLoader
from training import evaluate

from torch_stackelberg import Report

PLAIN, OURS = "AdamW", "Stackelberg"


def fine_tuned(steps: int) -> str:
    return f"{PLAIN} + {steps} fine-tuning steps"


def print_accuracy(name: str, model: nn.Module, test: DataLoader, world: World) -> None:
    world.print(f"{name:>30} test accuracy: {100 * evaluate(model, test).accuracy:.1f}%")


def macro_f1(outputs: Tensor, targets: Tensor) -> Tensor:
    """The mean F1 of the classes that occur among the targets or the predictions."""
    guesses, classes = outputs.argmax(1), outputs.shape[1]
    right, guessed, true = (
        labels.bincount(minlength=classes)
        for labels in (targets[guesses == targets], guesses, targets)
    )
    return (2 * right / (guessed + true)).nanmean()


def save_report_plot(path: Path, report: Report, classes: list[str]) -> bool:
    """Draw each class's held-out recall before and after the move. Returns whether there is one."""
    if report.predictions is None:
        return False

    def recall(outputs: Tensor, targets: Tensor) -> dict[str, Tensor]:
        is_right = (outputs.argmax(1) == targets).float()
        return {name: is_right[targets == k].mean() for k, name in enumerate(classes)}

    figure = report.plot(recall)
    for label in figure.axes[0].get_xticklabels():
        label.set(parse_math=False, rotation=90 * (max(map(len, classes)) > 3))
    figure.savefig(path, dpi=120)
    return True
