"""The figure of a solution."""

from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 8


def plot_solution(
    status: str,
    history: list[dict[str, float]],
    times: Tensor,
    trajectory: Tensor,
    controls: dict[str, Tensor],
) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Solution.plot() needs Matplotlib: pip install matplotlib") from error

    figure, axes = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
    convergence, weights, leader, follower = axes.flat
    iterations = [record["iteration"] for record in history]
    for key in ("residual", "val_loss"):
        convergence.semilogy(iterations, [record[key] for record in history], label=key)
    convergence.set(title=f"Convergence: {status}", xlabel="iteration")
    convergence.legend()

    times, trajectory = times.cpu(), trajectory.cpu()
    travel = (trajectory - trajectory[0]).abs().amax(0)
    shown = travel.argsort(descending=True)[:_MOST_LINES].sort().values.tolist()
    for k in shown:
        weights.plot(times, trajectory[:, k], label=f"θ[{k}]")
    some = "" if len(shown) == len(travel) else f": the {len(shown)} weights that move most"
    weights.set(title=f"Trajectory{some}", xlabel="time")
    weights.legend(ncols=2, fontsize="small")
    for panel, role in ((leader, "leader"), (follower, "follower")):
        control = controls[role].cpu()
        for line, k in enumerate(shown):
            panel.stairs(control[:, k], times, baseline=None, color=f"C{line}")
        panel.set(title=f"The {role}'s control", xlabel="time")
    return figure
