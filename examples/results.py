"""How the image and text examples print their results."""

from launch import World
from torch import nn
from torch.utils.data import DataLoader
from training import evaluate

from torch_stackelberg import Report

PLAIN, OURS = "AdamW", "Stackelberg"


def fine_tuned(steps: int) -> str:
    return f"{PLAIN} + {steps} fine-tuning steps"


def print_accuracy(name: str, model: nn.Module, test: DataLoader, world: World) -> None:
    world.print(f"{name:>30} test accuracy: {100 * evaluate(model, test).accuracy:.1f}%")


def print_held_out_loss(report: Report, world: World) -> None:
    if (loss := getattr(report, "held_out_loss", None)) is not None:
        world.print(f"{OURS:>30} held-out loss: {loss:.3f} (expected on new trusted data)")
