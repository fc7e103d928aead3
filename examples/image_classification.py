"""Train a classifier on imperfect images, with a small set of trusted ones.

    python examples/image_classification.py configs/digits.yaml task=noise steps=2000
    torchrun --standalone --nproc-per-node 2 examples/image_classification.py shard=true

It compares plain AdamW, AdamW followed by fine-tuning on the trusted set, and StackelbergOptimizer.
It saves the model for predict_images.py, and lists the training images whose labels are most likely
wrong. The keys and their defaults are in examples/vision/config.py. A run that was interrupted
resumes from its last checkpoint when it is started again.
"""

import argparse
import copy
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import cast

import torch
import torch.nn.functional as F
from disputes import find_disputes
from fine_tuning import fine_tune
from launch import World, launched
from results import OURS, PLAIN, fine_tuned, print_accuracy, save_report_plot
from sharding import shard, whole_weights
from spreadsheets import write_csv
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from tqdm import tqdm
from training import Scores, evaluate, shuffled, train_step
from vision.checkpoints import Checkpoint
from vision.config import Config, load_config
from vision.data import class_names, load_splits
from vision.gallery import save_gallery
from vision.images import Images
from vision.models import build_model
from vision.plot import save_plot
from vision.run import Run
from vision.saving import SavedModel, save_model
from vision.slices import SliceRecorder

from torch_stackelberg import StackelbergOptimizer


def build_run(
    name: str, model: nn.Module, train: Images, val: Images, config: Config, world: World
) -> Run:
    if config.shard:
        replica = shard(model, world)  # Moves the model to the device a block at a time.
    else:
        model.to(world.device)
        replica = DistributedDataParallel(model) if world.size > 1 else model
    optimizer: torch.optim.Optimizer = torch.optim.AdamW(model.parameters(), config.lr, fused=True)
    if name == OURS:
        batch_size = max(config.batch_size // world.size, 2)
        optimizer = StackelbergOptimizer(
            replica,
            DataLoader(train, batch_size),
            DataLoader(val, batch_size),
            loss_fn=F.cross_entropy,
            total_steps=config.steps,
            base=optimizer,
            **config.stackelberg.given(),
        )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, config.steps)
    return Run(model, replica, optimizer, scheduler)


def train_side_by_side(
    runs: dict[str, Run],
    train: DataLoader,
    val: DataLoader,
    checkpoint: Checkpoint,
    config: Config,
    world: World,
    before_last_step: Callable[[], None],
) -> None:
    done = checkpoint.resume()
    world.print(f"Resuming from step {done}" if done else "Starting at step 0")
    batches = shuffled(train, range(done, config.steps), config.seed, world, config.workers)
    bar = tqdm(batches, initial=done, total=config.steps, disable=world.rank > 0)
    plot_every = max(config.steps // 50, 10)
    for step, batch in enumerate(bar, done + 1):
        if step == config.steps:
            before_last_step()
        for run in runs.values():
            loss = train_step(run.replica, run.optimizer, batch)
            run.scheduler.step()
            if (config.steps - step) % plot_every == 0:
                val_loss = evaluate(run.model, val).losses.mean()
                run.curve.append([step, float(loss), float(val_loss)])
        latest = {f"{name} val": run.curve[-1][2] for name, run in runs.items() if run.curve}
        bar.set_postfix(latest, refresh=False)
        if step % config.checkpoint_every == 0 and step < config.steps:
            checkpoint.save(step)


def main(config: Config, world: World) -> None:
    pool, val, test = load_splits(
        config.dataset, config.root, config.image_size, config.val_size, config.seed
    )
    train = pool.corrupted(
        config.task, size=config.train_size, rate=config.corruption_rate, seed=config.seed
    )
    torch.manual_seed(config.seed)
    classes = 1 + max(int(images.labels.max()) for images in (pool, val, test))
    names, shape = class_names(config.dataset, pool, classes), tuple(pool[0][0].shape)
    model = build_model(config.model, shape, len(names))
    plain = build_run(PLAIN, copy.deepcopy(model), train, val, config, world)
    ours = build_run(OURS, model, train, val, config, world)
    world.print(
        f"{config.dataset}, task {config.task}: {len(train)} training, {len(val)} validation and "
        f"{len(test)} test images, on {world.size} × {world.device.type}"
        + (", sharded" if config.shard else "")
    )

    runs = {PLAIN: plain, OURS: ours}
    checkpoint = Checkpoint(runs, config, is_first_rank=world.rank == 0)
    imperfect, trusted, unseen = (DataLoader(s, config.batch_size) for s in (train, val, test))
    before_move: list[Scores] = []  # The last step ends with the leader's move.

    def remember_scores() -> None:
        before_move.append(evaluate(ours.model, unseen))

    optimizer = cast(StackelbergOptimizer, ours.optimizer)
    by_slices = config.stackelberg.algorithm == "intermediate"
    slices = SliceRecorder(optimizer) if by_slices or config.stackelberg.plan_every else None
    train_side_by_side(runs, imperfect, trusted, checkpoint, config, world, remember_scores)
    output, weights = Path(config.output), whole_weights(ours.model)
    has_files = config.dataset == "folder"
    if world.rank == 0:
        saved = SavedModel(ours.model, names, shape, "bilinear" if has_files else "box")
        save_model(output / "model", saved, config.model, weights)

    print_accuracy(PLAIN, plain.model, unseen, world)
    lengths = config.fine_tune_steps
    for steps in fine_tune(plain.replica, trusted, lengths, config.lr, config.seed, world):
        print_accuracy(fine_tuned(steps), plain.model, unseen, world)
    print_accuracy(OURS, ours.model, unseen, world)
    report = optimizer.report()
    world.print(f"\n{report}\n\nModel: {output / 'model'}")
    disputes, after_move = find_disputes(ours.model, imperfect, names), evaluate(ours.model, unseen)

    if world.rank == 0:
        table, plot, gallery = (output / x for x in ("disputed.csv", "training.png", "changes.png"))
        rows = [(train.origin(x.row), x.label, x.suggested, x.loss) for x in disputes]
        write_csv(table, ("file" if has_files else "row", "label", "suggested", "loss"), rows)
        print(f"The {len(rows)} training images whose labels the model disputes: {table}")
        save_plot(plot, {name: run.curve for name, run in runs.items()}, report.history)
        save_gallery(gallery, train, disputes, before_move[0], after_move, names)
        print(f"Plot: {plot}\nWhat the leader changed: {gallery}")
        if save_report_plot(output / "report.png", report, names):
            print(f"Held-out recall by class: {output / 'report.png'}")
        if slices:
            slices.save_plot(plot := output / "slices.png")
            print(f"{slices.summary(world.size, by_slices)}\nThe controls by slice: {plot}")
    checkpoint.delete()


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # The terminal may know only ASCII.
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
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
