"""The models on which time and memory are measured, each with data and a base optimizer."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from benchmarks.common.tasks import Pair, Setup, load_task
from benchmarks.limits.task_pairs import new_classes, token_loss
from benchmarks.limits.text_pairs import LanguageModel
from examples.vision.models import build_model


@dataclass
class Workload:
    model: nn.Module
    base: torch.optim.Optimizer
    train: Pair
    val: Pair
    batch: int
    loss_fn: Callable[[Tensor, Tensor], Tensor] = F.cross_entropy


def _on_images(
    model: nn.Module, kind: str, batch: int, val_size: int, data: str = "flip"
) -> Workload:
    task = load_task(data, 0, val_size)
    return Workload(model, Setup(kind, "cosine").optimizer(model), task.train, task.val, batch)


def cnn(val_size: int = 500) -> Workload:
    return _on_images(build_model("cnn", (1, 14, 14), 10), "cnn", 128, val_size)


def clean_cnn(val_size: int = 500) -> Workload:
    return _on_images(build_model("cnn", (1, 14, 14), 10), "cnn", 128, val_size, "clean")


def trained_cnn(_: int = 400) -> Workload:
    """It knows five classes, of which it keeps 400 images, and learns the other five."""
    pair = new_classes(0)
    return Workload(pair.model, pair.base(pair.model), pair.new.train, pair.new.val, pair.batch)


def wide_cnn(val_size: int = 500) -> Workload:
    """It has ten times the parameters."""
    model = build_model("cnn", (1, 14, 14), 10)
    model[-3], model[-1] = nn.Linear(512, 730), nn.Linear(730, 10)
    return _on_images(model, "cnn", 128, val_size)


def resnet18(val_size: int = 500) -> Workload:
    return _on_images(build_model("resnet18", (1, 14, 14), 10), "cnn", 32, val_size)


def wide_mlp(val_size: int = 500, width: int = 1024) -> Workload:
    hidden = [layer for _ in range(4) for layer in (nn.Linear(width, width), nn.ReLU())]
    first, last = nn.Linear(196, width), nn.Linear(width, 10)
    return _on_images(nn.Sequential(nn.Flatten(), first, *hidden, last), "mlp", 128, val_size)


def _on_tokens(model: nn.Module, words: int, length: int, batch: int, val_size: int) -> Workload:
    """Random tokens, since the cost does not depend on what they say."""
    train, val = (torch.randint(words, (count, length + 1)) for count in (200, val_size))
    base = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 1e-4, fused=True)
    pairs = [(rows[:, :-1], rows[:, 1:]) for rows in (train, val)]
    return Workload(model, base, *pairs, batch, token_loss)


def distilgpt2(val_size: int = 12) -> Workload:
    return _on_tokens(LanguageModel(), 50_257, 32, 2, val_size)


def lora(val_size: int = 12) -> Workload:
    """distilgpt2 with adapters of rank 16, and a frozen output layer."""
    from peft import LoraConfig, get_peft_model

    model = LanguageModel()
    config = LoraConfig(r=16, target_modules=["c_attn", "c_fc", "c_proj"], fan_in_fan_out=True)
    model.inner = get_peft_model(model.inner, config)
    return _on_tokens(model, 50_257, 32, 2, val_size)


class CheckpointedTransformer(nn.Module):
    def __init__(self, words: int, width: int = 192, depth: int = 4) -> None:
        super().__init__()
        self.embedding, self.head = nn.Embedding(words, width), nn.Linear(width, words)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True)
            for _ in range(depth)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.embedding(tokens)
        for block in self.blocks:
            x = checkpoint(block, x, use_reentrant=False) if self.training else block(x)
        return self.head(x)


def long_context(val_size: int = 12) -> Workload:
    return _on_tokens(CheckpointedTransformer(256), 256, 1024, 1, val_size)
