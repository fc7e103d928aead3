"""One run with `max_rise`, against sweeps of replay, distillation and interpolated weights.

Usage: python -m benchmarks.forgetting [PAIR ...]

The rise is that of the loss on an unseen test set of the old task. Each sweep's score on the new
task is interpolated, along its best points, to the rise at which our run ended.
"""

import copy
import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common.markdown import head, row, spread
from benchmarks.common.store import Store, use_one_thread
from benchmarks.common.tasks import batches
from benchmarks.limits import task_pairs, text_pairs
from benchmarks.limits.task_pairs import TaskPair
from torch_stackelberg import StackelbergOptimizer

WEIGHTS = (0.1, 0.3, 1.0, 3.0, 10.0)
SWEPT = 3  # The seeds on which the rivals run too
# The limits, the seeds, each of which draws a kept set of its own, and the sweeps' weights
PAIRS = {
    "transposed": ((0.05, 0.15, 0.3), range(15), WEIGHTS),
    "new_classes": ((0.1, 0.5), range(15), WEIGHTS),
    "regression": ((0.05, 0.3), range(15), WEIGHTS),
    "cipher": ((0.1, 0.4), range(3), WEIGHTS),
    "language": ((0.03,), range(1), (0.1,)),
}
SHARES = (0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
Points = list[list[float]]  # Each is a rise, a score, and the seconds that it took.


@functools.lru_cache(1)
def load(name: str, seed: int) -> tuple[TaskPair, float]:
    pair = getattr(task_pairs if hasattr(task_pairs, name) else text_pairs, name)(seed)
    return pair, pair.loss(pair.model, pair.old_test)


def trained(
    pair: TaskPair, seed: int, extra: Callable[[nn.Module], Tensor] | None = None, **options: Any
) -> tuple[nn.Module, float]:
    model, task = copy.deepcopy(pair.model).train(), pair.new
    torch.manual_seed(seed)
    began, optimizer = time.process_time(), pair.base(model)
    if options:
        data = DataLoader(TensorDataset(*task.train), pair.batch), task.val
        options |= {"loss_fn": task.loss_fn, "total_steps": pair.steps, "base": optimizer}
        optimizer = StackelbergOptimizer(model, *data, **options)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, pair.steps)
    for _, (x, y) in zip(range(pair.steps), batches(task.train, seed, pair.batch), strict=False):
        optimizer.zero_grad()
        (task.loss_fn(model(x), y) + (extra(model) if extra else 0)).backward()
        optimizer.step()
        scheduler.step()
    return model, time.process_time() - began


def point(name: str, seed: int, model: nn.Module, seconds: float) -> list[float]:
    pair, start = load(name, seed)
    return [pair.loss(model, pair.old_test) - start, pair.score(model), seconds]


def ours(name: str, seed: int, limit: float) -> Points:
    return [point(name, seed, *trained(load(name, seed)[0], seed, max_rise=limit))]


def interpolation(name: str, seed: int, _: float) -> Points:
    pair, points = load(name, seed)[0], []
    model, seconds = trained(pair, seed)
    start, end = pair.model.state_dict(), copy.deepcopy(model.state_dict())
    for share in SHARES:
        model.load_state_dict({k: start[k] + share * (end[k] - start[k]) for k in start})
        points.append(point(name, seed, model, seconds))
    return points


def replay(name: str, seed: int, weight: float, *, is_distilled: bool = False) -> Points:
    """Each step also takes a batch of the kept examples, as large as its own."""
    pair = load(name, seed)[0]
    kept = batches(pair.new.val, seed, pair.batch)

    def extra(model: nn.Module) -> Tensor:
        x, y = next(kept)
        if is_distilled:
            with torch.no_grad():
                y = (
                    pair.model.eval()(x)
                    if y.is_floating_point()
                    else pair.model.eval()(x).softmax(-1)
                )
        return weight * pair.new.loss_fn(model(x), y)

    return [point(name, seed, *trained(pair, seed, extra))]


def distillation(name: str, seed: int, weight: float) -> Points:
    return replay(name, seed, weight, is_distilled=True)


def points(
    recipe: Callable[..., Points], name: str, seed: int, values: tuple[float, ...]
) -> Points:
    store = Store("forgetting")
    runs = ([recipe.__name__, name, seed, value] for value in values)
    return [found for run in runs for found in store.get(run, recipe, *run[1:])]


def score_at(rise: float, sweep: Points) -> float:
    """NaN if the sweep has no point with so small a rise."""
    rises, scores, _ = np.array(sorted(sweep)).T
    return np.interp(rise, rises, np.maximum.accumulate(scores), np.nan)


def leads(name: str, seed: int) -> list[list[float]]:
    """For each limit: our lead on each sweep, and on the best rival's run that kept the limit."""
    limits, _, weights = PAIRS[name]
    line, rows = points(interpolation, name, seed, (1,)), []
    sweeps = [[*points(recipe, name, seed, weights), line[-1]] for recipe in (replay, distillation)]
    for limit, (rise, score, _) in zip(limits, points(ours, name, seed, limits), strict=True):
        best = max((x[1] for sweep in sweeps for x in sweep if x[0] <= limit), default=np.nan)
        rows.append([*(score - score_at(rise, sweep) for sweep in (line, *sweeps)), score - best])
    return rows


def _cell(values: np.ndarray, digits: int, sign: str = "") -> str:
    reached = values[~np.isnan(values)]
    if not len(reached):
        return "not reached"
    text = spread(reached, digits, sign) if len(reached) > 1 else f"{reached[0]:{sign}.{digits}f}"
    return text + (f" ({len(reached)} of {len(values)})" if len(reached) < len(values) else "")


def print_pair(name: str) -> None:
    limits, seeds, _ = PAIRS[name]
    found = np.array([points(ours, name, seed, limits) for seed in seeds]).transpose(1, 2, 0)
    ahead = np.array([leads(name, seed) for seed in seeds[:SWEPT]]).transpose(1, 2, 0)
    plain = np.mean([points(interpolation, name, seed, (1,))[-1] for seed in seeds[:SWEPT]], 0)
    for limit, (rise, score, seconds), own in zip(limits, found, ahead, strict=True):
        over = (f"{(rise > factor * limit).sum()} of {len(rise)}" for factor in (1, 1.3))
        cells = _cell(rise, 3), *over, _cell(score, 1), seconds.mean() / plain[2]
        row(
            name, limit, *cells, f"{plain[0]:.2f}, {plain[1]:.1f}", *(_cell(x, 1, "+") for x in own)
        )


if __name__ == "__main__":
    use_one_thread()
    header = ["Limit", "Rise", "Runs over the limit", "Over 1.3 times it", "Score"]
    header += ["Time, from separate runs", "Plain: rise, score", "Ahead of interpolation"]
    header += ["Of replay", "Of distillation", "Of the best that kept the limit"]
    head("A limit on forgetting", header)
    for name in sys.argv[1:] or PAIRS:
        print_pair(name)
