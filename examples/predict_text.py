"""Classify texts with a model that text_classification.py has saved.

    python examples/predict_text.py runs/text_classification/model new.csv --output labels.csv

The result is a CSV table of line, label, probability and text.
"""

import argparse
from pathlib import Path

import torch
from spreadsheets import write_csv
from text.classifier import load_saved, tokens_of
from text.options import count
from text.tables import read_lines, read_rows
from tqdm import trange


@torch.no_grad()
def main(options: argparse.Namespace) -> None:
    if options.output and options.output.resolve() == options.texts.resolve():
        raise ValueError(f"--output would overwrite {options.texts}. Name another file.")
    if options.lines:
        rows = read_lines(options.texts, options.encoding)
    else:
        rows = read_rows(options.texts, options.text_column, None, options.encoding)
    model, tokenizer = load_saved(options.model)
    device, table = "cuda" if torch.cuda.is_available() else "cpu", []
    model.to(device)
    for first in trange(0, len(rows), options.batch_size, leave=False, delay=2, disable=None):
        part = rows[first : first + options.batch_size]
        best = model(tokens_of(part, tokenizer).to(device)).softmax(1).max(1)
        for row, label, p in zip(part, best.indices.tolist(), best.values.tolist(), strict=True):
            table.append((row.line, model.network.config.id2label[label], round(p, 3), row.text))
    write_csv(options.output, ("line", "label", "probability", "text"), table)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("model", type=Path, help="the folder of the saved model")
    add("texts", type=Path, help="a CSV file with a column of text")
    add("--lines", action="store_true", help="the file is plain, with one text on each line")
    add("--output", type=Path, help="a CSV file; by default the table is printed")
    add("--text-column", default="text", help="its name in the header (default: %(default)s)")
    add("--encoding", help="of a file that is not in Unicode, such as cp1252")
    add("--batch-size", type=count, default=32, help="texts per pass (default: %(default)s)")
    return parser


if __name__ == "__main__":
    parser = build_parser()
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
