"""Draws a comparison, with Matplotlib."""

from typing import Any

from .comparison import Comparison


def plot(comparison: Comparison) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("report.plot() needs Matplotlib: pip install matplotlib") from error

    entries = comparison._entries()
    size = (min(max(1.5 + 0.45 * len(entries), 4.5), 24), 3.6)
    figure, axes = pyplot.subplots(figsize=size, layout="constrained")
    for side, offset in (("before", -0.13), ("after", 0.13)):
        found = [getattr(entry, side) for entry in entries]
        places = [k + offset for k in range(len(found))]
        errors = [[x.value - x.low for x in found], [x.high - x.value for x in found]]
        axes.errorbar(places, [x.value for x in found], errors, fmt="o", capsize=2, label=side)
    ticks = [f"{k}{'*' * (k in comparison.rare)}" for k in range(len(entries))]
    is_single = entries[0] is comparison
    axes.set_xticks(range(len(entries)), [""] if is_single else comparison.labels or ticks)
    axes.set_xlim(-0.6, len(entries) - 0.4)
    if comparison.rare and not (is_single or comparison.labels):
        axes.set_xlabel("* under 5 held-out examples")
    axes.set_ylabel(comparison.name)
    axes.set_title("Held-out examples, with 90% intervals")
    axes.legend()
    return figure
