"""Shows how far the work at the end of a run has come."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_BAR_DELAY, _LINE_INTERVAL = 1.0, 15.0  # In seconds
_logger = logging.getLogger("torch_stackelberg")


@contextmanager
def showing_progress(description: str, total: int, rank: int) -> Iterator[Callable[..., object]]:
    """Yield `advance(steps=1)`, which counts towards `total`, the most steps that the work takes.

    Rank 0 shows a bar on a terminal, and otherwise logs a line now and then. Work that ends quickly
    shows nothing.
    """
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    done, logged_at = 0, time.monotonic()
    hide = bool(rank) or not is_terminal
    with tqdm(desc=description, total=total, delay=_BAR_DELAY, leave=False, disable=hide) as bar:

        def advance(steps: int = 1) -> None:
            nonlocal done, logged_at
            done += steps
            bar.update(steps)
            if not (rank or is_terminal) and time.monotonic() - logged_at >= _LINE_INTERVAL:
                logged_at = time.monotonic()
                # Python shows nothing below this level unless logging has been set up.
                _logger.warning("%s: step %d of at most %d", description, done, total)

        yield advance
