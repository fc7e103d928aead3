"""Divides a set so that nothing like a held-out example is fitted in its fold."""

import collections
import math
import random
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import torch

from .._data.similarity import nearest_copies, summarise_inputs
from .._data.windows import Sketch, find_series
from .validation import ValidationLoss

_LEAST_CLUSTERS = 16  # Fewer clusters of near-copies may simply be the classes.
_BLOCK = 4  # In window lengths. Only near a block's ends do its windows overlap with others.
_LEAST_BLOCKS = 4  # One for each fold


@dataclass(frozen=True)
class Fold:
    """Places in this rank's share. A window that overlaps a held-out one is in neither list."""

    fitted: list[int]
    held_out: list[int]


@dataclass(frozen=True)
class Groups:
    """The units of a sample that must share a fold.

    Those are copies, and either the user's groups, blocks of overlapping windows, or near-copies.
    """

    places: Sequence[int]
    of_place: list[int]  # The group of each of this rank's places
    sizes: dict[int, float]  # The distinct examples in each group, on all ranks
    has_loose_copies: bool  # Whether most examples have near-copies that could not be grouped
    separate_windows: float = math.inf  # If they overlap, how many would fit side by side
    overlapped: dict[int, set[int]] = field(default_factory=dict)  # The groups, by window's place

    @classmethod
    def find(cls, data: ValidationLoss, places: Sequence[int]) -> "Groups":
        ranks, given = data.ranks, data.data.groups
        keys = [k or (ranks.rank, p) for k, p in zip(data.data.keys(places), places, strict=True)]
        ids = [given[place] if given else [] for place in places]
        features, sketches = summarise_inputs(data.data, [] if given else places)
        everyone = ranks.gather((keys, ids, features, sketches, data.unit_size))
        links: list[list[Hashable]] = [
            [("copy", key), *(("id", group) for group in groups)]
            for keys, ids, *_ in everyone
            for key, groups in zip(keys, ids, strict=True)
        ]
        tables = [table for _, _, table, *_ in everyone if table is not None]
        sketches = [runs for *_, part, _ in everyone for runs in part]
        has_summaries = len(sketches) == len(links) > 0
        blocks, separate_windows = _blocks(sketches if has_summaries else [])
        for k, (block, *_) in blocks.items():
            links[k].append(("block", block))
        groups, has_loose_copies = _connected(links), False
        if has_summaries and not blocks:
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
        mine = groups[first : first + len(places)]
        group_of = {block: groups[k] for k, (block, *_) in blocks.items()}
        overlapped = {
            place: {group_of[block] for block in blocks[k] if block in group_of}
            for k, place in enumerate(places, first)
            if k in blocks
        }
        return cls(places, mine, dict(sizes), has_loose_copies, separate_windows, overlapped)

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
        folds = []
        for k in range(len(totals)):
            others = [p for p, fold in pairs if fold != k]
            apart = [p for p in others if k not in map(fold_of.get, self.overlapped.get(p, ()))]
            folds.append(Fold(apart or others, [p for p, fold in pairs if fold == k]))
        return folds


def _blocks(sketches: Sequence[Sketch]) -> tuple[dict[int, list[Hashable]], float]:
    """For each window, its block and then those that it overlaps; and how many fit side by side."""
    series, window = find_series(sketches)
    total, blocks = sum(max(starts.values()) for starts in series), dict[int, list[Hashable]]()
    for k, starts in enumerate(series):
        length = max(starts.values())
        count = max(length // (_BLOCK * window), math.ceil(_LEAST_BLOCKS * length / total))
        size = (length + 1) / count
        shifts = 0, -min(window, size), min(window, size)
        blocks |= {row: [(k, (a + s) // size) for s in shifts] for row, a in starts.items()}
    others = len(series) + len(sketches) - len(blocks)
    return blocks, total / window + others if series else math.inf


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
