"""Classify image files with a model that image_classification.py has saved.

    python examples/predict_images.py runs/digits/model new.png more_images/ --output labels.csv

Folders are searched with their subfolders. The result is a CSV table: file, label, probability.
"""

import argparse
from pathlib import Path

import torch
from spreadsheets import write_csv
from torchvision.datasets.folder import IMG_EXTENSIONS
from tqdm import trange
from vision.folders import read_image
from vision.saving import load_model

BATCH = 64


def image_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = (file for file in path.rglob("[!.]*") if file.suffix.lower() in IMG_EXTENSIONS)
    if not (found := sorted(filter(Path.is_file, files))):
        raise ValueError(f"{path} holds no image, that is no {', '.join(IMG_EXTENSIONS)} file.")
    return found


@torch.no_grad()
def main(options: argparse.Namespace) -> None:
    files = [file for path in options.images for file in image_files(path)]
    saved, device = load_model(options.model), "cuda" if torch.cuda.is_available() else "cpu"
    model, (channels, size, _), rows = saved.model.to(device), saved.shape, []
    for first in trange(0, len(files), BATCH, leave=False, delay=2, disable=None):
        part = files[first : first + BATCH]
        images = [read_image(file, size, channels, saved.interpolation) for file in part]
        best = model(torch.stack(images).to(device)).softmax(1).max(1)
        for file, label, p in zip(part, best.indices.tolist(), best.values.tolist(), strict=True):
            rows.append((str(file), saved.classes[label], round(p, 3)))
    write_csv(options.output, ("file", "label", "probability"), rows)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", type=Path, help="the folder of the saved model")
    parser.add_argument("images", type=Path, nargs="+", help="image files, or folders of them")
    parser.add_argument("--output", type=Path, help="a CSV file; by default the table is printed")
    return parser


if __name__ == "__main__":
    parser = build_parser()
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
