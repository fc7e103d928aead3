"""Training as a game: a follower regularises the gradient flow, and a leader steers its end."""

from ._algorithms.driver import Status
from ._optimizer.leaders.exact import ExactPlan
from ._optimizer.optimizer import StackelbergOptimizer
from ._optimizer.report import Report
from ._solve.solution import Solution
from ._solve.solve import solve
from ._split import split
from ._steer import steer

__all__ = [
    "ExactPlan",
    "Report",
    "Solution",
    "StackelbergOptimizer",
    "Status",
    "solve",
    "split",
    "steer",
]
