"""Reads text, with or without labels, from a CSV file, however a spreadsheet saved it."""

import csv
import io
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

_SEPARATORS, _NO_SEPARATOR = ",;\t|", "\x1f"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # How .xlsx, .ods and .xls files begin
_FORMULA_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!)")
_MISSING = ("nan", "-nan", "<na>", "\\n")  # How pandas, R and databases write a missing value
_TOTAL = re.compile(r"(grand |sub-? ?)?(totals?|sum)( rows| count)?[:.]?", re.IGNORECASE)


class Row(NamedTuple):
    line: int  # Where it starts in the file, from 1
    text: str
    label: str = ""  # In lower case, and the same for all spellings
    spelling: str = ""  # Of the label, as the file has it


def read_rows(
    path: Path,
    text_column: str = "text",
    label_column: str | None = "label",
    encoding: str | None = None,
) -> list[Row]:
    """The rows below the header. `encoding` serves for a file that is not in Unicode."""
    columns = [_tidy(name).lower() for name in (text_column, label_column) if name is not None]
    with _naming(path):
        return _rows(_lines(path, encoding), columns)


def read_lines(path: Path, encoding: str | None = None) -> list[Row]:
    """Each line of a plain file that is not empty, as a row without a label."""
    with _naming(path):
        lines = enumerate(map(_tidy, _lines(path, encoding)), 1)
        if not (rows := [Row(number, text) for number, text in lines if text]):
            raise ValueError("it is empty.")
        return rows


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _lines(path: Path, encoding: str | None) -> list[str]:
    return io.StringIO(_decode(path.read_bytes(), encoding), newline="").readlines()


def _decode(raw: bytes, fallback: str | None) -> str:
    if raw.startswith(_WORKBOOKS):
        raise ValueError("this is a workbook or an archive. Save the sheet as CSV.")
    for encoding in filter(None, [json.detect_encoding(raw), fallback]):  # UTF-8, 16 or 32 first
        try:
            return raw.decode(encoding)
        except LookupError:
            raise ValueError(f"--encoding {encoding} is unknown. Try cp1252.") from None
        except UnicodeDecodeError as error:
            line = len((raw[: error.start] + b".").splitlines())
    raise ValueError(
        f"line {line} is not in {encoding}. Save the file as CSV UTF-8, or name its encoding, "
        "such as --encoding cp1252."
    )


def _rows(lines: list[str], columns: list[str]) -> list[Row]:
    start, separator, header = _find_header(lines, columns)
    rows = []
    for line, cells in _records(lines, start, separator):
        if not any(cells) or [cell.lower() for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            raise ValueError(
                f"line {line} has more cells than the header. Put text that contains "
                f"{separator!r} in double quotes."
            )
        record = dict(zip(header, cells, strict=False))
        if missing := [name for name in columns if not record.get(name)]:
            raise ValueError(f"line {line} has no {missing[0]}. Fill it in, or delete the row.")
        text, label, *_ = *(record[name] for name in columns), ""
        if _FORMULA_ERROR.fullmatch(label):
            raise ValueError(
                f"line {line} has the spreadsheet error {label} as its label. Mend the formula, or "
                "delete the row."
            )
        if _class_name(label) in _MISSING:
            raise ValueError(
                f"line {line} has {label} as its label, which marks a missing value. Fill it in, "
                "or delete the row."
            )
        rows.append(Row(line, text, _class_name(label), label))
    if not rows:
        raise ValueError("there are no rows below the header.")
    _refuse_totals([row for row in rows if row.label])
    return rows


def _refuse_totals(rows: list[Row]) -> None:
    """A row of totals has a label that no example has, or it comes last and holds a number."""
    counts = Counter(row.label for row in rows)
    totals = [row for row in rows if _TOTAL.fullmatch(row.text) or _TOTAL.fullmatch(row.label)]
    counts.subtract(
        row.label for row in totals if _TOTAL.fullmatch(row.text) or not _has_words(row)
    )
    for row in totals:
        is_last_number = row is rows[-1] and row.label.isdigit()
        if counts[row.label] <= (not _TOTAL.fullmatch(row.text)) or is_last_number:
            raise ValueError(
                f"line {row.line} looks like a row of totals ({row.text!r}, {row.label!r}), not "
                "like an example. Delete the row."
            )


def _has_words(row: Row) -> bool:
    return any(character.isalpha() for character in row.text)


def _find_header(lines: list[str], columns: list[str]) -> tuple[int, str, list[str]]:
    """The number of the first line that names all columns, its separator, and its names."""
    for number, line in enumerate(lines, 1):
        for separator in _SEPARATORS:
            cells = next(
                csv.reader(
                    [line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True
                )
            )
            names = [_tidy(cell).lower() for cell in cells]
            if not set(columns) <= set(names):
                continue
            if twice := [name for name in columns if names.count(name) > 1]:
                raise ValueError(f"line {number} has two columns {twice[0]!r}. Rename one.")
            # In a file of one column, a spreadsheet quotes only its own locale's separator.
            return number, separator if len(names) > 1 else _NO_SEPARATOR, names
    first = next(filter(None, map(_tidy, lines)), None)
    found = f"it begins with {first[:60]!r}" if first else "it is empty"
    if len(columns) == 1:
        raise ValueError(
            f"no line names the column {columns[0]!r}; {found}. Add a header, or pass "
            "--text-column, or --lines if each line is one text."
        )
    raise ValueError(
        f"no line names the columns {columns[0]!r} and {columns[1]!r}; {found}. Add a header, or "
        "pass --text-column and --label-column."
    )


def _records(lines: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record after line `start` with its line number. A quoted cell may span lines."""
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            yield line, [_tidy(cell) for cell in cells]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} cannot be read ({error}). Check its double quotes: each needs a partner, "
            "and one inside a quoted cell is written twice."
        ) from None


def _class_name(label: str) -> str:
    """One name for "Food", "food." and the same in full-width letters, and for 1 and 1.0."""
    name = unicodedata.normalize("NFKC", label).lower().rstrip(".") or label
    return re.sub(r"^(-?\d+)[.,]00?$", r"\1", name)


def _tidy(cell: str) -> str:
    """One spelling for accents and spaces, and no stray byte-order mark or zero-width space."""
    visible = cell.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())
