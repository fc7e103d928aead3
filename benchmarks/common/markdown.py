"""Results as Markdown tables."""

from collections.abc import Mapping, Sequence

import numpy as np


def spread(by_seed: np.ndarray, digits: int = 1, sign: str = "") -> str:
    """The mean and the standard deviation."""
    return f"{by_seed.mean():{sign}.{digits}f} ± {by_seed.std(ddof=1):.{digits}f}"


def head(title: str, header: Sequence[str]) -> None:
    print(f"\n{title}\n\n| | {' | '.join(header)} |\n|{'---|' * (len(header) + 1)}")


def row(*cells: object) -> None:
    """A float is shown with two decimals."""
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def table(title: str, header: Sequence[str], rows: Mapping[str, Sequence[object]]) -> None:
    head(title, header)
    for name, cells in rows.items():
        row(name, *cells)
