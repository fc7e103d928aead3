"""The leaders that give the report its figures of before and after."""

from collections.abc import Mapping

from torch import Tensor

from ..._limits.rise import RiseLimit
from ..._move.evaluation import held_out_examples
from ..._move.measures import Measures
from ..._move.summary import compare_with_start
from ..._report.evidence import Evidence
from ..progress import Progress
from .leader import Leader

_CHEAP = 0.02  # Of the examples that training has read. So many are compared without being asked.


class MeasuringLeader(Leader):
    """It keeps its latest evidence whole, while the progress holds only the summary."""

    def __init__(self, measures: Measures) -> None:
        self._measures = measures
        self._latest: tuple[str, Evidence] | None = None

    def evidence(self, progress: Progress) -> Evidence | None:
        """Checkpoints before format 4 hold none."""
        if progress.move is None:
            return None
        if self._latest is not None and self._latest[0] == progress.move:
            return self._latest[1]
        return Evidence.loaded(progress.move, self._measures.metric)

    def _record(self, progress: Progress, evidence: Evidence) -> None:
        progress.move = evidence.saved()
        self._latest = progress.move, evidence


class WatchedExamples(MeasuringLeader):
    """Compares the starting model with the final one, on the examples that `max_rise` watches."""

    def __init__(self, limit: RiseLimit, measures: Measures) -> None:
        super().__init__(measures)
        self._limit = limit

    def rehearse(self, progress: Progress) -> None:
        with self._limit.data.model.isolated():
            self._measures.check(self._limit.data, self._places())

    def finish(self, progress: Progress, trained: Mapping[Tensor, Tensor]) -> None:
        limit, data, places = self._limit, self._limit.data, self._places()
        is_cheap = len(places) * data.unit_size <= _CHEAP * progress.step * data.model.batch_size
        progress.move = None
        if self._measures != Measures() or data.ranks.all(is_cheap):
            start = limit.start.in_place
            evidence = compare_with_start(data, places, limit.group_of, start, self._measures)
            self._record(progress, evidence)

    def _places(self) -> list[int]:
        data = self._limit.data
        return data.sample(held_out_examples(data) * data.share, 0, self._limit.watched)
