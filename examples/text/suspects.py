"""The training rows whose labels are most likely wrong."""

from torch import Tensor

from .tables import Row


def describe_suspects(
    rows: list[Row], classes: list[str], losses: Tensor, predictions: Tensor, limit: int
) -> str:
    """A table of the rows that the model would label otherwise, the highest loss first."""
    suspects = [
        (rows[place], classes[predictions[place]], float(losses[place]))
        for place in losses.argsort(descending=True, stable=True).tolist()
        if rows[place].label != classes[predictions[place]]
    ]
    summary = f"The steered model disagrees with {len(suspects)} of {len(rows)} training labels."
    if not suspects:
        return summary
    width = max(map(len, [*classes, "suggested"]))
    lines = [
        f"{summary} Most likely wrong:",
        f"{'line':>7}  {'loss':>5}  {'given':{width}}  {'suggested':{width}}  text",
    ]
    for (line, text, given), suggested, loss in suspects[:limit]:
        excerpt = text if len(text) <= 60 else text[:57] + "..."
        lines.append(f"{line:7}  {loss:5.2f}  {given:{width}}  {suggested:{width}}  {excerpt}")
    return "\n".join(lines)
