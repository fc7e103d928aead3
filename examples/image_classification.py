"""Train a classifier on spoilt images with plain AdamW and with StackelbergOptimizer, side by side.

    python examples/image_classification.py configs/digits.yaml task=noise steps=2000
    torchrun --standalone --nproc-per-node 2 examples/image_classification.py configs/digits.yaml

The keys and their defaults are in examples/vision/config.py. A run that was interrupted resumes
from its last checkpoint when it is started again.
"""

import argparse
import copy
import dataclasses
from pathlib import Path

import torch
import torch.nn.functional as F
from launch import World, launched
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm
from vision import checkpoints
from vision.config import Config, load_config
from vision.corruptions import corrupt
from vision.data import Pair, load_splits
from vision.models import build_model
from vision.plot import save_plot

from torch_stackelberg import StackelbergOptimizer

PLAIN, OURS = "AdamW", "Stackelberg"


class Run:
    """One model with its optimizer. The loop in `step` is the same for both."""

    def __init__(
        self, name: str, model: nn.Module, train: Pair, val: Pair, config: Config, world: World
    ):
        self.model = model.to(world.device)
        self.replica = DistributedDataParallel(model) if world.size > 1 else model
        self.optimizer = torch.optim.AdamW(model.parameters(), config.lr)
        if name == OURS:
            self.optimizer = StackelbergOptimizer(
                self.replica,
                DataLoader(TensorDataset(*train), max(config.batch_size // world.size, 2)),
                DataLoader(TensorDataset(*val), config.batch_size),
                loss_fn=F.cross_entropy,
                total_steps=config.steps,
                base=self.optimizer,
                **dataclasses.asdict(config.stackelberg),
            )
        self.scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, config.steps)
        self.curve: list[list[float]] = []

    def step(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        self.optimizer.zero_grad()
        loss = F.cross_entropy(self.replica(x), y)
        loss.backward()
        self.optimizer.step()
        self.scheduler.step()
        return loss.detach()

    @torch.no_grad()
    def evaluate(self, data: Pair, device: torch.device) -> tuple[float, float]:
        """The loss and the accuracy."""
        self.model.eval()
        logits = torch.cat([self.model(x.to(device)).cpu() for x in data[0].split(512)])
        self.model.train()
        is_right = logits.argmax(1) == data[1]
        return float(F.cross_entropy(logits, data[1])), float(is_right.float().mean())

    def state_dict(self) -> dict:
        parts = {
            name: getattr(self, name).state_dict() for name in ("model", "optimizer", "scheduler")
        }
        return {**parts, "curve": self.curve}

    def load_state_dict(self, state: dict) -> None:
        for name in ("model", "optimizer", "scheduler"):
            getattr(self, name).load_state_dict(state[name])
        self.curve = state["curve"]


def batch_at(step: int, train: Pair, config: Config, world: World) -> Pair:
    """This rank's part of a batch that depends on the step alone, which makes resuming exact."""
    count = len(train[0])
    epoch, place = divmod(step, max(count // config.batch_size, 1))
    order = torch.randperm(
        count, generator=torch.Generator().manual_seed(config.seed * 10**6 + epoch)
    )
    rows = order[place * config.batch_size :][: config.batch_size][world.rank :: world.size]
    return train[0][rows].to(world.device), train[1][rows].to(world.device)


def main(config: Config, world: World) -> None:
    pool, val, test = load_splits(
        config.dataset, config.root, config.image_size, config.val_size, config.seed
    )
    train = corrupt(
        config.task, *pool, size=config.train_size, rate=config.corruption_rate, seed=config.seed
    )
    torch.manual_seed(config.seed)
    model = build_model(config.model, train[0].shape[1:], int(pool[1].max()) + 1)
    runs = {
        name: Run(name, copy.deepcopy(model), train, val, config, world) for name in (PLAIN, OURS)
    }

    output, settings, is_first = Path(config.output), dataclasses.asdict(config), world.rank == 0
    output.mkdir(parents=True, exist_ok=True)
    checkpoint, done = output / "checkpoint.pt", 0
    if saved := checkpoints.load(checkpoint, settings):
        done = saved["step"]
        for name, run in runs.items():
            run.load_state_dict(saved[name])
    if is_first:
        sizes = f"{len(train[0])} training, {len(val[0])} validation and {len(test[0])} test images"
        print(
            f"{config.dataset}, task {config.task}: {sizes}, on {world.size} × {world.device.type}"
        )
        print(f"Resuming from step {done}" if done else "Starting at step 0", flush=True)

    bar = tqdm(
        range(done + 1, config.steps + 1), initial=done, total=config.steps, disable=not is_first
    )
    for step in bar:
        batch = batch_at(step - 1, train, config, world)
        losses = {name: run.step(*batch) for name, run in runs.items()}
        if is_first and (config.steps - step) % max(config.steps // 50, 1) == 0:
            for name, run in runs.items():
                run.curve.append([step, float(losses[name]), run.evaluate(val, world.device)[0]])
            bar.set_postfix(
                {f"{name} val": run.curve[-1][2] for name, run in runs.items()}, refresh=False
            )
        if is_first and step % config.checkpoint_every == 0 and step < config.steps:
            states = {name: run.state_dict() for name, run in runs.items()}
            checkpoints.save(checkpoint, {"step": step, "config": settings, **states})

    if is_first:
        for name, run in runs.items():
            print(f"{name:>12} test accuracy: {100 * run.evaluate(test, world.device)[1]:.1f}%")
        curves = {name: run.curve for name, run in runs.items()}
        save_plot(output / "training.png", curves, runs[OURS].optimizer.report().history)
        checkpoint.unlink(missing_ok=True)
        print(f"Plot: {output / 'training.png'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "settings", nargs="*", metavar="[FILE] key=value", help="a config file, and overrides"
    )
    words = parser.parse_args().settings
    has_file = bool(words) and ("=" not in words[0] or Path(words[0]).is_file())
    try:
        config = load_config(Path(words.pop(0)) if has_file else None, words)
        with launched(config.timeout) as world:
            main(config, world)
    except (ValueError, FileNotFoundError) as error:
        parser.exit(2, f"error: {error}\n")
