"""The figure that the language example saves."""

from pathlib import Path

from matplotlib.figure import Figure


def save_plot(path: Path, history: list[dict[str, float]], bounds: dict[str, float]) -> None:
    """Draw each limit's rise over the run, with the margin for error around it, and its bound."""
    figure = Figure(figsize=(5.5 * len(bounds), 3.6), layout="constrained")
    steps = [record["step"] for record in history]
    for axes, (name, bound) in zip(
        figure.subplots(1, len(bounds), squeeze=False)[0], bounds.items(), strict=True
    ):
        rises = [record[f"limits/{name}/rise"] for record in history]
        errors = [record.get(f"limits/{name}/rise_error", 0.0) for record in history]
        low, high = ([r + k * e for r, e in zip(rises, errors, strict=True)] for k in (-1.6, 1.6))
        axes.fill_between(steps, low, high, alpha=0.2)
        axes.plot(steps, rises, label="rise")
        axes.axhline(bound, color="C3", linestyle="--", label="limit")
        axes.set(title=name, xlabel="step", ylabel="nats per token")
        axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
