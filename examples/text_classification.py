"""Train a pretrained encoder on weakly labelled text, with a small set of trusted labels.

    python examples/text_classification.py weak.csv trusted.csv --test test.csv

It prints what the trusted labels gained, saves the model for predict_text.py or for a transformers
pipeline, and lists the training rows whose labels are most likely wrong. With a test file, it also
compares plain AdamW, AdamW followed by fine-tuning on the trusted set, and StackelbergOptimizer.
"""

import copy
import io
import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path

import torch
import torch.nn.functional as F
from disputes import find_disputes
from fine_tuning import fine_tune
from launch import World
from results import OURS, PLAIN, fine_tuned, macro_f1, print_accuracy, save_report_plot
from text.classifier import batches_of, load_pretrained, save
from text.disputed import describe_disputes, write_disputes
from text.options import build_parser
from text.tables import Row, read_rows
from torch import nn
from torch.utils.data import DataLoader
from tqdm import tqdm
from training import shuffled, train_step

from torch_stackelberg import StackelbergOptimizer


def read(path: Path, options: Namespace, labels: list[str] | None = None) -> list[Row]:
    """The rows of a file, whose labels have to be among `labels` if those are given."""
    rows = read_rows(path, options.text_column, options.label_column, options.encoding)
    for row in rows:
        if labels and row.label not in labels:
            raise ValueError(
                f"{path}: line {row.line} has the label {row.label!r}, which {options.weak} and "
                f"{options.trusted} lack. Use one of {', '.join(labels)}, or add rows with that "
                "label to either file."
            )
    return rows


def class_names(rows: list[Row]) -> dict[str, str]:
    """Each label, in alphabetical order, with its most common spelling."""
    spellings = Counter((row.label, row.spelling) for row in rows).most_common()
    return dict(sorted(dict(pair for pair, _ in reversed(spellings)).items()))


def print_classes(names: dict[str, str], weak: list[Row], trusted: list[Row]) -> None:
    """The report calls the classes by these numbers."""
    in_weak, in_trusted = (Counter(row.label for row in rows) for rows in (weak, trusted))
    print("class  training  trusted")
    for k, (label, name) in enumerate(names.items()):
        print(f"{k:5}  {in_weak[label]:8}  {in_trusted[label]:7}  {name}")
    for label in (label for label in names if not in_weak[label]):
        line = next(row.line for row in trusted if row.label == label)
        print(
            f"Only the trusted file has the label {names[label]!r}, first in line {line}. The "
            "model will learn it from those rows alone. If it is a misspelling, correct it."
        )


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
    weak_rows, trusted_rows = read(options.weak, options), read(options.trusted, options)
    names = class_names(weak_rows + trusted_rows)
    labels, classes = list(names), list(names.values())
    if len(classes) < 2:
        raise ValueError(f"{options.weak}: every label is {classes[0]!r}. Add a second class.")
    test_rows = read(options.test, options, labels) if options.test else []
    print(f"{len(weak_rows)} training, {len(trusted_rows)} trusted and {len(test_rows)} test rows")
    print_classes(names, weak_rows, trusted_rows)
    folder, disputed, plot = (options.output / x for x in ("model", "disputed.csv", "report.png"))
    folder.mkdir(parents=True, exist_ok=True)  # A fault shows now, and not after the training.

    world = World(torch.device("cuda" if torch.cuda.is_available() else "cpu"))
    torch.manual_seed(options.seed)
    model, tokenizer = load_pretrained(options.model, classes, options.length)
    model.to(world.device)

    def batches(rows: list[Row]) -> DataLoader:
        return batches_of(rows, labels, tokenizer, options.batch_size)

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
        metric=macro_f1,
    )
    train(model, optimizer, weak, options, world)
    save(folder, model, tokenizer)
    if options.test:
        print_accuracy(OURS, model, test, world)
    else:
        print("Pass --test to compare with plain AdamW and with fine-tuning.")
    report = optimizer.report()
    print(f"\n{report}\n")

    rows = sorted(weak_rows, key=lambda row: len(row.text))  # Less padding
    disputes = find_disputes(model, batches(rows), classes)
    print(describe_disputes(disputes, rows, options.suspects))
    print(f"\nModel: {folder}")
    write_disputes(disputed, disputes, rows)
    print(f"Disputed rows: {disputed}")
    if save_report_plot(plot, report, classes):
        print(f"Held-out recall by class: {plot}")


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # The terminal may lack the texts' letters.
    parser = build_parser(__doc__)
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
