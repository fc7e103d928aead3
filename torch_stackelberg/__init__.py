"""Training as a game: a follower regularises the gradient flow, and a leader steers its end."""

from ._algorithms.driver import Status
from ._solve.solution import Solution
from ._solve.solve import solve
from ._split import split

__all__ = ["Solution", "Status", "solve", "split"]
