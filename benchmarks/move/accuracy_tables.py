"""Tables and a plot from the results of `benchmarks.accuracy`."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common.markdown import spread, table
from examples.vision.corruptions import TASKS

RECIPES = (
    "plain", "early stopping", "both sets", "replay", "fine-tune 20", "fine-tune 50",
    "fine-tune 200", "reweight",
)  # fmt: skip
Setups = Sequence[tuple[str, str]]


class Results:
    def __init__(self, records: list[dict[str, Any]]) -> None:
        self.scores: dict[tuple[str, ...], dict[int, float]] = defaultdict(dict)
        for record in records:
            *place, seed = record["run"][1:]
            for name, score in record["scores"].items():
                self.scores[(name, *place)][seed] = score

    def grid(self, name: str, setups: Setups, tasks: Sequence[str] = TASKS) -> np.ndarray:
        """Scores by set-up, task and seed; NaN for a run that is missing."""
        if name == "best in hindsight":
            grids = np.stack([self.grid(recipe, setups, tasks) for recipe in RECIPES])
            best = np.nan_to_num(grids.mean(-1), nan=-np.inf).argmax(0)
            return np.take_along_axis(grids, best[None, ..., None], 0)[0]
        runs = [[self.scores[(name, task, *setup)] for task in tasks] for setup in setups]
        return np.array([[[s.get(seed, np.nan) for seed in range(3)] for s in row] for row in runs])


def by_task(grid: np.ndarray, sign: str = "") -> list[str]:
    return [*(spread(task, 1, sign) for task in grid.mean(0)), spread(grid.mean((0, 1)), 2, sign)]


def print_tables(records: list[dict[str, Any]]) -> None:
    results, names = Results(records), (*RECIPES, "best in hindsight", "ours")
    setups = [(model, schedule) for model in ("mlp", "cnn") for schedule in ("cosine", "constant")]
    labels, header = [", ".join(setup) for setup in setups], [*TASKS, "mean"]
    table("By task", header, {name: by_task(results.grid(name, setups)) for name in names})
    means = {name: [spread(s.mean(0), 2) for s in results.grid(name, setups)] for name in names}
    table("By set-up", labels, means)

    sizes = {100: "ours 100", 500: "ours", 2000: "ours 2000"}
    by_size = {str(n): by_task(results.grid(name, setups[::2])) for n, name in sizes.items()}
    table("By validation size, under the cosine schedule", header, by_size)

    def others(name: str) -> list[str]:
        grids = results.grid(name, setups, ["shift"]), results.grid(name, setups[:2], ["tabular"])
        return [spread(scores[0]) for grid in grids for scores in grid]

    columns = [f"shift: {x}" for x in labels] + [f"tabular: {x}" for x in labels[:2]]
    table("Other data", columns, {name: others(name) for name in (*RECIPES, "ours")})
    parts = ("no leader", "no follower", "look-ahead", "Algorithm 2")
    default = results.grid("ours", setups[:1])
    changes = {name: by_task(results.grid(name, setups[:1]) - default, "+") for name in parts}
    table(f"Ablation ({labels[0]}): change from the default", header, changes)
    _plot(results, setups)


def _plot(results: Results, setups: Setups) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    axes = figure.subplots()
    shown = ("both sets", "replay", "fine-tune 20", "fine-tune 200", "reweight", "ours")
    for k, name in enumerate(shown):
        gain = (results.grid(name, setups) - results.grid("plain", setups)).mean(0)
        places = np.arange(len(TASKS)) + (k - 2.5) * 0.14
        style = {"label": name, "color": "k" if name == "ours" else f"C{k}", "ecolor": "0.6"}
        axes.bar(places, gain.mean(1), 0.13, yerr=gain.std(1, ddof=1), **style)
    axes.set_xticks(range(len(TASKS)), TASKS)
    axes.set_ylabel("test accuracy over plain training, points")
    axes.axhline(0, color="k", linewidth=0.6)
    axes.legend(ncols=2, loc="upper left")
    figure.savefig("runs/accuracy.png", dpi=110)
