"""The command line of the text example."""

import argparse
from pathlib import Path


def build_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("weak", type=Path, help="a CSV file of text whose labels may be wrong")
    add("trusted", type=Path, help="a CSV file of text whose labels you trust")
    add("--test", type=Path, help="a CSV file on which to compare with plain AdamW")
    add(
        "--output",
        type=Path,
        default=Path("runs/text_classification"),
        help="the folder for the model and the disputed rows (default: %(default)s)",
    )
    add("--text-column", default="text", help="its name in the header (default: %(default)s)")
    add("--label-column", default="label", help="its name in the header (default: %(default)s)")
    add("--encoding", help="of the files that are not in Unicode, such as cp1252")
    add(
        "--model",
        default="sentence-transformers/all-MiniLM-L6-v2",
        help="an encoder on Hugging Face, or a folder (default: %(default)s)",
    )
    add("--length", type=count, default=128, help="tokens kept of a text (default: %(default)s)")
    add("--steps", type=count, default=300, help="of training (default: %(default)s)")
    add("--batch-size", type=count, default=32, help="texts per step (default: %(default)s)")
    add("--lr", type=rate, default=1e-4, help="AdamW's first rate (default: %(default)s)")
    add(
        "--fine-tune-steps",
        type=count,
        nargs="*",
        default=[50],
        metavar="STEPS",
        help="the lengths of fine-tuning to compare with (default: 50)",
    )
    add("--suspects", type=count, default=20, help="rows to print (default: %(default)s)")
    add("--seed", type=int, default=0, help="of the head, order and dropout (default: %(default)s)")
    return parser


def count(word: str) -> int:
    if int(word) < 1:
        raise argparse.ArgumentTypeError(f"{word} is out of range. Use 1 or more.")
    return int(word)


def rate(word: str) -> float:
    if not 0 < float(word) < float("inf"):
        raise argparse.ArgumentTypeError(f"{word} is out of range. Use a number above 0.")
    return float(word)
