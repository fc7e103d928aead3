"""Writes CSV files whose cells a spreadsheet shows as they are."""

import csv
import io
import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,10}")  # A spreadsheet shows these unchanged.
# A formula, or what would become a number or a date, such as 007, 1e5 or 1/2
_CONVERTED = re.compile(r"[=+\-@].*|[\d\s.,:/%$()+-]+(e[+-]?\d+)?", re.DOTALL | re.IGNORECASE)


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write to `path`, with the byte-order mark by which Excel knows UTF-8, or else to stdout."""
    table = [header, *([as_text(x) if isinstance(x, str) else x for x in row] for row in rows)]
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # It may lack the cells' letters.
        csv.writer(sys.stdout, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(table)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(table)


def as_text(cell: str) -> str:
    """An apostrophe in front keeps a spreadsheet from computing or converting the cell."""
    plain = unicodedata.normalize("NFKC", cell).strip()
    is_converted = _CONVERTED.fullmatch(plain) and not _WHOLE_NUMBER.fullmatch(cell)
    return f"'{cell}" if is_converted else cell
