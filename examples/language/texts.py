"""Three kinds of text that every installation of Python can supply."""

import datetime
import os
from pathlib import Path
from pydoc_data.topics import topics


def read(paths: list[Path]) -> str:
    return "\n".join(path.read_text(encoding="utf-8-sig") for path in paths)


def code() -> str:
    """A part of the standard library."""
    return read(sorted(Path(os.__file__).parent.glob("[a-c]*.py")))


def english() -> str:
    """The built-in manual, without its indented lines, which are code."""
    lines = (line for topic in topics.values() for line in topic.splitlines())
    return " ".join(" ".join(line.split()) for line in dict.fromkeys(lines) if line[:1].isalpha())


def dates() -> str:
    """One day after another, for twenty years."""
    days = (datetime.date(2000, 1, 1) + datetime.timedelta(k) for k in range(7305))
    return " ".join(f"{day:%A, %B} {day.day}, {day.year}." for day in days)
