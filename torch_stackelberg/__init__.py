"""Training as a game: a follower regularises the gradient flow, and a leader steers its end."""

from ._algorithms.driver import Status
from ._data.split import split
from ._limits.limit import Limit
from ._optimizer.optimizer import StackelbergOptimizer
from ._optimizer.settings import ExactPlan
from ._ranking import rank_examples
from ._report.report import Report
from ._solve.solution import Solution
from ._solve.solve import solve
from ._steer import steer

__all__ = [
    "ExactPlan",
    "Limit",
    "Report",
    "Solution",
    "StackelbergOptimizer",
    "Status",
    "rank_examples",
    "solve",
    "split",
    "steer",
]
