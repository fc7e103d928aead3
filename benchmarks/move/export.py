"""Writes two of the real sets as a user would have them, for the image and text examples.

    python -m benchmarks.export FOLDER [--sets usps trec] [--seed 0] [--output data]

usps    image folders: MNIST in train/, 200 postal digits in val/ and the others in test/
trec    weak.csv, labelled by rules; 200 true labels in trusted.csv and the others in test.csv
"""

import argparse
import csv
from pathlib import Path

import torch
from PIL import Image

from benchmarks.move.real_sets import digit_images, trec_questions

TRUSTED = 200


def export_usps(folder: Path, output: Path, seed: int) -> None:
    mnist, usps = digit_images(folder)
    val, test = _divide(len(usps[0]), seed)
    parts = {"train": (mnist, range(len(mnist[0]))), "val": (usps, val), "test": (usps, test)}
    for part, ((images, labels), rows) in parts.items():
        pixels = (255 * images[:, 0]).round().clamp(0, 255).byte().numpy()
        for row in rows:
            file = output / part / str(int(labels[row])) / f"{row}.png"
            file.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels[row]).save(file)


def export_trec(folder: Path, output: Path, seed: int) -> None:
    weak, pool = trec_questions(folder)
    trusted, test = ([pool[row] for row in rows] for rows in _divide(len(pool), seed))
    output.mkdir(parents=True)
    for name, rows in {"weak": weak, "trusted": trusted, "test": test}.items():
        with (output / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([("text", "label"), *rows])


def _divide(count: int, seed: int) -> tuple[list[int], list[int]]:
    order = torch.randperm(count, generator=torch.Generator().manual_seed(seed)).tolist()
    return order[:TRUSTED], order[TRUSTED:]


EXPORTS = {"usps": export_usps, "trec": export_trec}


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the real data, with one folder per set")
    parser.add_argument("--sets", nargs="+", choices=EXPORTS, default=list(EXPORTS))
    parser.add_argument("--seed", type=int, default=0, help="draws the trusted examples")
    parser.add_argument("--output", type=Path, default=Path("data"), help="gets one folder per set")
    options = parser.parse_args(words)
    for name in options.sets:
        if not (options.folder / name).is_dir():
            parser.error(f"{options.folder / name} is missing. docs/benchmarks.md has its source.")
        if (options.output / name).exists():  # Another seed's files would mix trusted and test.
            parser.error(f"{options.output / name} exists. Delete it, or pass another --output.")
    for name in dict.fromkeys(options.sets):
        EXPORTS[name](options.folder, options.output / name, options.seed)
        print(f"Wrote {options.output / name}")


if __name__ == "__main__":
    main()
