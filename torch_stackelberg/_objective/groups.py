"""Divides a set so that nothing like a held-out example is fitted in its fold."""

import collections
import random
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch

from .._data.similarity import input_features, nearest_copies
from .validation import ValidationLoss

_LEAST_CLUSTERS = 16  # Fewer clusters of near-copies may simply be the classes.


@dataclass(frozen=True)
class Fold:
    """Places in this rank's share of the set."""

    fitted: list[int]
    held_out: list[int]


@dataclass(frozen=True)
class Groups:
    """The units of a sample that must share a fold: copies, near-copies and the user's groups."""

    places: Sequence[int]
    of_place: list[int]  # The group of each of this rank's places
    sizes: dict[int, float]  # The distinct examples in each group, on all ranks
    has_loose_copies: bool  # Whether most examples have near-copies that could not be grouped

    @classmethod
    def find(cls, data: ValidationLoss, places: Sequence[int]) -> "Groups":
        ranks, given = data.ranks, data.data.groups
        keys = [k or (ranks.rank, p) for k, p in zip(data.data.keys(places), places, strict=True)]
        ids = [given[place] if given else [] for place in places]
        features = None if given else input_features(data.data, places)
        everyone = ranks.gather((keys, ids, features, data.unit_size))
        links: list[list[Hashable]] = [
            [("copy", key), *(("id", group) for group in groups)]
            for keys, ids, *_ in everyone
            for key, groups in zip(keys, ids, strict=True)
        ]
        tables = [table for _, _, table, _ in everyone if table is not None]
        groups, has_loose_copies = _connected(links), False
        if tables and sum(map(len, tables)) == len(links):
            firsts = nearest_copies(torch.cat(tables))
            pairs = enumerate(zip(links, firsts, strict=True))
            near = _connected([[*link, ("near", k), ("near", first)] for k, (link, first) in pairs])
            if len(set(near)) >= _LEAST_CLUSTERS:
                groups = near
            has_loose_copies = 2 * len(set(near)) <= len(set(groups))
        unit_sizes = [size for keys, *_, size in everyone for _ in keys]
        distinct = {x[0]: pair for x, *pair in zip(links, groups, unit_sizes, strict=True)}
        sizes: dict[int, float] = collections.defaultdict(float)
        for group, size in distinct.values():
            sizes[group] += size
        first = sum(len(keys) for keys, *_ in everyone[: ranks.rank])
        return cls(places, groups[first : first + len(places)], dict(sizes), has_loose_copies)

    def divide(self, count: int, most_held_out: float) -> list[Fold]:
        """Up to `count` folds that hold out about `most_held_out` examples between them.

        The groups are dealt out at random. Folds with equal shares of each class would reward a
        model for learning the sample's class shares.
        """
        totals, fold_of = [0.0] * min(count, len(self.sizes)), dict[int, int]()
        for group in random.Random(0).sample(sorted(self.sizes), len(self.sizes)):
            if sum(totals) >= most_held_out and len(fold_of) >= 2 * count:
                break
            fold_of[group] = smallest = totals.index(min(totals))
            totals[smallest] += self.sizes[group]
        pairs = [(p, fold_of.get(g)) for p, g in zip(self.places, self.of_place, strict=True)]
        return [
            Fold([p for p, fold in pairs if fold != k], [p for p, fold in pairs if fold == k])
            for k in range(len(totals))
        ]


def _connected(links: Sequence[Sequence[Hashable]]) -> list[int]:
    """For each item, the first item that it is connected to through shared links."""
    parents, holders = list(range(len(links))), dict[Hashable, int]()

    def root(item: int) -> int:
        while parents[item] != item:
            parents[item] = item = parents[parents[item]]
        return item

    for item, own in enumerate(links):
        for link in own:
            first, second = sorted((root(item), root(holders.setdefault(link, item))))
            parents[second] = first
    return [root(item) for item in range(len(links))]
