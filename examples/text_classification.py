"""Train a pretrained encoder on weakly labelled text, with a small set of trusted labels.

    python examples/text_classification.py weak.csv trusted.csv --test test.csv

It lists the training rows whose labels are most likely wrong. With a test file, it also compares
plain AdamW, AdamW followed by fine-tuning on the trusted set, and StackelbergOptimizer.
"""

import copy
import io
import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path

import torch
import torch.nn.functional as F
from fine_tuning import fine_tune
from launch import World
from results import OURS, PLAIN, fine_tuned, print_accuracy, print_held_out_loss
from text.classifier import Classifier, batches_of, load_encoder
from text.options import build_parser
from text.suspects import describe_suspects
from text.tables import Row, read_rows
from torch import nn
from torch.utils.data import DataLoader
from tqdm import tqdm
from training import evaluate, shuffled, train_step

from torch_stackelberg import StackelbergOptimizer


def read(path: Path, options: Namespace, classes: list[str] | None = None) -> list[Row]:
    """The rows of a file, whose labels have to be among `classes` if those are given."""
    rows = read_rows(path, options.text_column, options.label_column, options.encoding)
    for row in rows:
        if classes and row.label not in classes:
            raise ValueError(
                f"{path}: line {row.line} has the label {row.label!r}, which {options.weak} lacks. "
                f"Use one of {', '.join(classes)}, or add training rows with that label."
            )
    return rows


def adamw(model: nn.Module, lr: float) -> torch.optim.AdamW:
    return torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr, fused=True)


def train(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    weak: DataLoader,
    options: Namespace,
    world: World,
) -> None:
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    torch.manual_seed(options.seed)  # Both optimizers get the same batches and the same dropout.
    batches = shuffled(weak, range(options.steps), options.seed, world)
    name = type(optimizer).__name__
    for batch in tqdm(batches, name, total=options.steps, leave=False, disable=None):
        train_step(model, optimizer, batch)
        scheduler.step()


def print_rivals(
    model: nn.Module,
    weak: DataLoader,
    trusted: DataLoader,
    test: DataLoader,
    options: Namespace,
    world: World,
) -> None:
    train(model, adamw(model, options.lr), weak, options, world)
    print_accuracy(PLAIN, model, test, world)
    lengths = options.fine_tune_steps
    for steps in fine_tune(model, trusted, lengths, options.lr, options.seed, world):
        print_accuracy(fine_tuned(steps), model, test, world)


def main(options: Namespace) -> None:
    weak_rows = read(options.weak, options)
    counts = Counter(row.label for row in weak_rows)
    classes = sorted(counts)
    if len(classes) < 2:
        raise ValueError(f"{options.weak}: every label is {classes[0]!r}. Add a second class.")
    trusted_rows = read(options.trusted, options, classes)
    test_rows = read(options.test, options, classes) if options.test else []
    print(f"{len(weak_rows)} training, {len(trusted_rows)} trusted and {len(test_rows)} test rows")
    print("Training labels:", ", ".join(f"{label} ({counts[label]})" for label in classes))

    world = World(torch.device("cuda" if torch.cuda.is_available() else "cpu"))
    torch.manual_seed(options.seed)
    encoder, tokenizer = load_encoder(options.model)
    model = Classifier(encoder, tokenizer.pad_token_id, len(classes)).to(world.device)

    def batches(rows: list[Row]) -> DataLoader:
        return batches_of(rows, classes, tokenizer, options.batch_size, options.length)

    weak, trusted, test = map(batches, (weak_rows, trusted_rows, test_rows))
    if options.test:
        print_rivals(copy.deepcopy(model), weak, trusted, test, options, world)
    optimizer = StackelbergOptimizer(
        model,
        weak,
        trusted,
        loss_fn=F.cross_entropy,
        total_steps=options.steps,
        base=adamw(model, options.lr),
    )
    train(model, optimizer, weak, options, world)
    if options.test:
        print_accuracy(OURS, model, test, world)
    else:
        print("Pass --test to compare with plain AdamW and with fine-tuning.")
    print_held_out_loss(optimizer.report(), world)

    rows = sorted(weak_rows, key=lambda row: len(row.text))  # Less padding
    scores = evaluate(model, batches(rows))
    print()
    print(describe_suspects(rows, classes, scores.losses, scores.predictions, options.suspects))


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # The terminal may lack the texts' letters.
    parser = build_parser(__doc__)
    try:
        main(parser.parse_args())
    except ValueError as error:
        parser.exit(2, f"error: {error}\n")
