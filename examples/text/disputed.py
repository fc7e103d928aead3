"""Shows the training rows whose labels are most likely wrong."""

from pathlib import Path

from disputes import Dispute
from spreadsheets import write_csv

from .tables import Row


def describe_disputes(disputes: list[Dispute], rows: list[Row], limit: int) -> str:
    """A table of the first `limit` of them, for the terminal."""
    summary = f"The steered model disagrees with {len(disputes)} of {len(rows)} training labels."
    if not (shown := disputes[:limit]):
        return summary
    width = max(len(name) for x in shown for name in (x.label, x.suggested, "suggested"))
    lines = [
        f"{summary} Most likely wrong:",
        f"{'line':>7}  {'loss':>5}  {'given':{width}}  {'suggested':{width}}  text",
    ]
    for place, loss, given, suggested in shown:
        line, text = rows[place].line, rows[place].text
        excerpt = text if len(text) <= 60 else text[:57] + "..."
        lines.append(f"{line:7}  {loss:5.2f}  {given:{width}}  {suggested:{width}}  {excerpt}")
    return "\n".join(lines)


def write_disputes(path: Path, disputes: list[Dispute], rows: list[Row]) -> None:
    table = [(rows[x.row].line, x.label, x.suggested, x.loss, rows[x.row].text) for x in disputes]
    write_csv(path, ("line", "label", "suggested", "loss", "text"), table)
