"""`solve` at its defaults on curve fits: NIST's from both starts, and the simulated ones.

Usage: python -m benchmarks.nist FOLDER [CHECKOUT]

FOLDER holds the .dat files of the Statistical Reference Datasets (itl.nist.gov/div898/strd).
With CHECKOUT, the package in that folder is measured instead, on NIST's second start.
Times are CPU times on one thread. Results are kept in runs/.
"""

import statistics
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F

from benchmarks.common.markdown import head, row
from benchmarks.common.store import Store
from benchmarks.solving import fits

LIMIT = 60.0  # Seconds for one problem


class Fit(NamedTuple):
    status: str
    iterations: int
    error: float  # The worst parameter's, in standard deviations
    seconds: float

    def __str__(self) -> str:
        status = "" if self.status == "converged" else f"**{self.status}**; "
        return f"{status}{self.error:.3g}; {self.seconds:.2g} s"


def with_solve(problem: fits.Problem, **options: Any) -> Fit:
    from torch_stackelberg import solve  # Not before the checkout is on the path

    model, began = fits.Model(problem), time.process_time()
    solution = solve(
        model,
        problem.data,
        problem.data,
        loss_fn=F.mse_loss,
        target=problem.target,
        progress=False,
        callback=lambda record: time.process_time() - began > LIMIT,
        **options,
    )
    error = problem.error(model.relative.detach())
    return Fit(solution.status.value, solution.iterations, error, time.process_time() - began)


def with_scipy(problem: fits.Problem) -> str:
    began = time.process_time()
    fit = fits.least_squares(problem.curve, problem.x, problem.y, problem.start)
    seconds = time.process_time() - began
    return f"{problem.error(torch.from_numpy(fit.x)):.1g}; {1000 * seconds:.0f} ms"


def report(title: str, problems: dict[str, fits.Problem], store: Store, both: bool) -> None:
    kinds = ("nash", "stackelberg") if both else ("nash",)
    head(title, ["Parameters", "Iterations", *map(str.title, kinds), "SciPy"])
    times = []
    for name, problem in problems.items():
        runs = [Fit(*store.get([title, name, kind], _run, problem, kind)) for kind in kinds]
        row(name, len(problem.start), runs[0].iterations, *runs, with_scipy(problem))
        times.append([run.seconds for run in runs])
    nash = [seconds[0] for seconds in times]
    print(f"\nNash: median {statistics.median(nash):.2f} s, longest {max(nash):.2f} s.")
    if both:
        print(f"Stackelberg takes at most {max(b / a for a, b in times):.1f} times as long.")


def _run(problem: fits.Problem, equilibrium: str) -> Fit:
    return with_solve(problem, equilibrium=equilibrium)


if __name__ == "__main__":
    torch.set_num_threads(1)
    folder, checkout = Path(sys.argv[1]), sys.argv[2:]
    sys.path[:0] = checkout
    store = Store("-".join(["fits", *(Path(path).name for path in checkout)]))
    with_solve(fits.nist(folder, "DanWood"), max_iterations=2)  # Imports and first calls
    for start in (2,) if checkout else (2, 1):
        problems = {name: fits.nist(folder, name, start) for name in fits.NIST}
        report(f"NIST, start {start}", problems, store, both=not checkout)
    if not checkout:
        report("Simulated", {name: fits.simulated(name) for name in fits.SIMULATED}, store, True)
