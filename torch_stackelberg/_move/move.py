"""The move towards the trusted set, which goes as far as cross-validation supports.

Each fold makes the descent without its held-out examples, whose results under the models along the
way fill a table. The table gives each of those candidates a weight. The descent is then made on the
whole set, and its candidates are averaged by their weights.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from .._model.rollback import changing_weights
from .._objective.groups import Groups
from .._progress import showing_progress
from .._report.evidence import Evidence
from .checks import can_cross_validate
from .descent import FOLDS
from .screening import screen
from .search import MoveSetting, Search
from .summary import summarise
from .table import UNCHANGED

GRADIENTS = 1000  # What a move may take if no budget says otherwise
_TOO_FEW = Evidence(no_move="it could not cross-validate on so few distinct trusted examples")
_NOT_REPEATED = "it could not repeat on the whole trusted set what it had gained in the folds"

# These bound the cost.
_USED, _IN_FOLDS = 2**13, 2**12  # The examples that stand for a larger set
_SCREENED_EARLY = 2**11  # Of a larger set, the first step looks only at a sample.


@dataclass(frozen=True)
class MoveResult:
    val_loss: float
    evidence: Evidence
    trust: float = 0.0
    held_out_loss: float | None = None


@dataclass(frozen=True)
class Move(MoveSetting):
    """Screens the trusted set, runs a search on it, and sums the result up."""

    def run(self, start: list[Tensor], gradients: int, *, is_early: bool = False) -> MoveResult:
        """Call it inside `changing_weights`, which supplies `start`.

        If it `is_early`, no training would be lost by an error, so a broken row raises one.
        """
        val = self.val
        screened = screen(val, self.train, self._sample(_USED), is_early=is_early)
        places = screened.places
        if is_early:
            self.measures.check(val, places)

        def val_loss() -> float:
            is_whole = val.count <= _USED and not screened.remarks
            return val.checked(val.value(among=None if is_whole else places))

        groups = Groups.find(val, places[: self._units(_IN_FOLDS)])
        if not can_cross_validate(groups):
            return MoveResult(val_loss(), _TOO_FEW)
        search = Search(self, start, groups, FOLDS, gradients)
        with showing_progress("Steering", search.most_steps, val.ranks.rank) as advance:
            search.cross_validate(advance)
            choices = search.choices(self.measures.metric)
            if not (is_kept := search.finish(choices[-1], places, advance)):
                choices = [UNCHANGED] * len(choices)
        evidence = summarise(search, choices, self.measures, screened.remarks)
        evidence = evidence if is_kept else replace(evidence, no_move=_NOT_REPEATED)
        trust, loss = 1 - choices[-1].weights[0], evidence.comparisons["loss"].after.value
        return MoveResult(val_loss(), evidence, trust, loss)

    def rehearse(self) -> None:
        """Make a very short move and undo it, so that a fault shows now and not at the end."""
        val, examples = self.val, max(3 * self.val.pass_size // 2, 16)
        with changing_weights(val.model, self.parameters, keep=False) as start:
            is_needed = val.count <= _SCREENED_EARLY or self.measures.metric is not None
            places = self._sample(_SCREENED_EARLY if is_needed else examples)
            places = screen(val, self.train, places, is_early=True).places
            self.measures.check(val, places)
            groups = Groups.find(val, places[: self._units(examples)])
            if can_cross_validate(groups):
                search = Search(self, start, groups, 2, gradients=1)
                search.cross_validate(lambda steps: None)
                search.apply(search.choice(None), groups.places, lambda steps: None)

    def _units(self, examples: int) -> int:
        """This rank's units in a sample of so many examples, but enough for the folds."""
        return self.val.units(max(examples * self.val.share, FOLDS * self.val.unit_size))

    def _sample(self, examples: int) -> list[int]:
        return self.val.sample((self._units(examples) + 0.5) * self.val.unit_size, 0)
