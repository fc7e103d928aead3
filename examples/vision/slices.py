"""Shows the look-aheads of a run: each agent's control by time slice, and each rank's slices."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from torch_stackelberg import StackelbergOptimizer


class SliceRecorder:
    """Notes the norm of every row of both controls, whenever a look-ahead has changed them."""

    def __init__(self, optimizer: StackelbergOptimizer) -> None:
        self._optimizer = optimizer
        self.norms: dict[str, dict[int, list[float]]] = {"leader": {}, "follower": {}}  # By step
        optimizer.register_step_post_hook(self._note)

    def _note(self, *_: Any) -> None:
        entries = list(self._optimizer.state.values())
        for role, by_step in self.norms.items():
            rows = (entry[f"{role}_control"].detach() for entry in entries)
            norms = torch.stack([u.reshape(len(u), -1).norm(dim=1) for u in rows]).norm(dim=0)
            # A control that does not come from a look-ahead is the same in all slices.
            is_planned = not torch.allclose(norms, norms[0], rtol=1e-6, atol=0)
            if is_planned and norms.tolist() != next(reversed(by_step.values()), None):
                by_step[self._optimizer.report().step] = norms.tolist()

    def save_plot(self, path: Path) -> None:
        figure = Figure(figsize=(13, 7), layout="constrained")
        columns = figure.subplots(2, 2).T
        for (role, by_step), (run, shape) in zip(self.norms.items(), columns, strict=True):
            run.set(title=f"The {role}'s control in each look-ahead", xlabel="step", ylabel="norm")
            shape.set(xlabel="slice", ylabel="norm over that of the last slice")
            if not by_step:
                continue
            norms = torch.tensor(list(by_step.values()))
            slices, shares = range(norms.shape[1]), norms / norms[:, -1:]
            run.plot(list(by_step), norms, ".-", label=[f"slice {k}" for k in slices])
            run.legend()
            shape.plot(slices, shares.T, color="grey", alpha=0.2)
            shape.plot(slices, shares.nanmedian(0).values, "o-", label="median")
            shape.set_xticks(slices)
            shape.legend()
        figure.savefig(path, dpi=120)

    def summary(self, ranks: int, are_shared: bool) -> str:
        """Algorithm 2 deals the slices out in order, as evenly as it can."""
        count = len(next(iter(self._optimizer.state.values()))["leader_control"])
        played = (f"the {role} in {len(by_step)}" for role, by_step in self.norms.items())
        lines = [f"Controls differed by slice for {' and '.join(played)} look-aheads."]
        workers = min(ranks, count)
        for rank in range(ranks):
            own = range(count * rank // workers, min(count * (rank + 1) // workers, count))
            names = ", ".join(map(str, own if are_shared else range(count))) or "none"
            lines.append(f"Rank {rank} had the slices: {names}")
        return "\n".join(lines)
