"""Divides the trusted set so that what is held out is both unseen and typical."""

import collections
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from .._objective.batches import Batch
from .._objective.problem import Problem
from .._objective.shared_set import SharedSet

FOLDS = 4  # Two fit too little of the set; eight cost twice as much and did no better.


@dataclass
class Fold:
    """Places in this rank's share of the set."""

    fitted: list[int]
    held_out: list[int]
    seed: int

    def draws(self, problem: Problem) -> Iterator[list[Batch]]:
        """Batches that go through the fitted examples in one random order after another."""
        val, chance = problem.val, random.Random(self.seed)
        count, queue = val.units(problem.draw_size), list[int]()
        while True:
            drawn, queue = queue[:count], queue[count:]
            if len(drawn) < count:
                taken = set(drawn)
                order = chance.sample(self.fitted, len(self.fitted))
                fresh = [place for place in order if place not in taken][: count - len(drawn)]
                drawn, taken = drawn + fresh, set(fresh)
                queue = [place for place in order if place not in taken]
            yield list(val.read(drawn, problem.pass_size, chance.randrange(2**31)))


def divide(
    data: SharedSet, places: Sequence[int], labels: Mapping[int, int], most: int
) -> tuple[list[Fold], float]:
    """Folds that hold out up to `most` examples between them, and the number that they do.

    Repeats of an example share a fold, on any rank. Classes are dealt out evenly. The only example
    of a class is never held out, since its fold would then mislead us about an unseen class.
    """
    keys = [key or place + 1 for key, place in zip(data.data.keys(places), places, strict=True)]
    mine = {key: (labels.get(p, 0), data.unit_size) for key, p in zip(keys, places, strict=True)}
    groups = {key: fact for theirs in data.ranks.gather(mine) for key, fact in theirs.items()}
    sizes = collections.Counter(label for label, _ in groups.values())
    eligible = sorted(key for key, (label, _) in groups.items() if sizes[label] > 1)
    random.Random(0).shuffle(eligible)

    chosen, examples = list[int](), 0.0
    for key in eligible:
        if examples >= most and len(chosen) >= 2 * FOLDS:
            break
        chosen.append(key)
        examples += groups[key][1]
    chosen.sort(key=lambda key: groups[key][0])
    fold_of = {key: turn % FOLDS for turn, key in enumerate(chosen)}
    pairs = [(place, fold_of.get(key)) for place, key in zip(places, keys, strict=True)]
    folds = [
        Fold([p for p, fold in pairs if fold != k], [p for p, fold in pairs if fold == k], k)
        for k in range(min(FOLDS, len(chosen)))
    ]
    return folds, examples
