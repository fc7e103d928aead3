"""The figure that the image example saves."""

from pathlib import Path

from matplotlib.figure import Figure


def save_plot(path: Path, curves: dict[str, list[list[float]]], history: list[dict]) -> None:
    """`curves` holds each optimizer's rows of step, training loss and validation loss."""
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    losses, multiplier, efforts = figure.subplots(1, 3)
    for colour, (name, rows) in enumerate(curves.items()):
        times, train, val = zip(*rows, strict=True)
        losses.plot(times, train, ":", color=f"C{colour}", label=f"{name}: training batch")
        losses.plot(times, val, color=f"C{colour}", label=f"{name}: validation")
    losses.set(title="Losses", xlabel="step")
    losses.legend(fontsize="small")

    steps = [record["step"] for record in history]
    multiplier.step(steps, [record["multiplier"] for record in history], where="post")
    multiplier.set(title="Multiplier λ", xlabel="step")
    for role in ("leader", "follower"):
        efforts.step(steps, [r[f"{role}_effort"] for r in history], ".-", where="post", label=role)
    efforts.set_yscale("symlog", linthresh=1e-2)
    efforts.set(title="Effort: the norm of each control", xlabel="step", ylim=(0, None))
    efforts.legend()
    figure.savefig(path, dpi=120)
