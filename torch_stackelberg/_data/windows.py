"""Finds examples that are overlapping windows of a series, in whatever order they come.

Each example is summarised by a few of its runs of consecutive values: those with the least hashes,
so that overlapping examples choose the same ones. Windows hold the same runs at different offsets.
"""

import collections
import itertools
from collections.abc import Sequence

from torch import Tensor

Sketch = dict[int, int]  # The offset of each chosen run, by its hash

_RUNS, _MOST_VALUES = 32, 2**12  # Of one example
_SHORTEST_RUN, _LONGEST_RUN = 4, 8
_PRIME = 2**40 - 87


def sketch(column: Tensor) -> list[Sketch]:
    """The hashes ignore level and scale, since each window may have been normalised on its own."""
    if (length := max(column.shape[1:], default=0)) <= _SHORTEST_RUN or column.is_complex():
        return [{}] * len(column)
    run, time = (
        min(max(length // 2 + 1, _SHORTEST_RUN), _LONGEST_RUN),
        column.shape.index(length, 1),
    )
    values = column.movedim(time, -1).flatten(1)[:, :_MOST_VALUES].double()
    steps = values.diff()
    ratios = steps[:, 1:] / (steps[:, 1:].abs() + steps[:, :-1].abs())
    codes = (9973.1 * ratios.nan_to_num(2.0)).round().long()  # No simple fraction is a tie.
    hashes = codes.new_tensor(length)
    for code in codes.unfold(1, run - 2, 1).unbind(2):
        hashes = (hashes + code) * 4_256_249 % _PRIME
    is_flat = 2 * (steps != 0).unfold(1, run - 1, 1).sum(2) < run  # As in a one-hot code
    low, high = values.aminmax(dim=1, keepdim=True)
    is_flat |= ((values == low) | (values == high)).all(1, keepdim=True)  # Bits agree by chance.
    if not column.is_floating_point():  # In padded texts, a shared phrase lies at any offset.
        is_flat |= is_flat[:, :1] | is_flat[:, -1:]
    hashes, offsets = hashes.masked_fill(is_flat, _PRIME).sort()
    recurs = (hashes == hashes.roll(1, 1)) | (hashes == hashes.roll(-1, 1))  # As the hours do
    least = hashes.masked_fill(recurs, _PRIME).topk(min(_RUNS, hashes.size(1)), largest=False)
    pairs = map(zip, least.values.tolist(), offsets.gather(1, least.indices).tolist())
    return [{key: offset for key, offset in row if key < _PRIME} for row in pairs]


def find_series(sketches: Sequence[Sketch]) -> tuple[list[dict[int, int]], int]:
    """Each series as a dict from its examples to their starts, and the length of a window.

    There are none unless most examples overlap with another, since a few may do so by chance.
    Of examples that are copies, one is listed.
    """
    distinct = {tuple(runs.items()): k for k, runs in enumerate(sketches) if runs}
    holders = collections.defaultdict(list)
    for runs, k in distinct.items():
        for key, offset in runs:
            holders[key].append((offset, k))
    # A run that recurs at one offset is a template or a common pattern, and marks no place.
    marks = [sorted(found) for found in holders.values() if len(dict(found)) == len(found) > 1]
    shifts = collections.Counter(
        (a, b, p - q) for found in marks for (p, a), (q, b) in itertools.pairwise(found)
    )
    neighbours: dict[int, dict[int, int]] = collections.defaultdict(dict)
    for (a, b, shift), count in shifts.items():
        if count >= min(max(len(sketches[a]) / 4, 2), 4):
            neighbours[a][b], neighbours[b][a] = shift, -shift
    if 2 * len(neighbours) <= len(distinct) + sketches.count({}):
        return [], 0
    series = []
    while neighbours:
        queue = [(next(iter(neighbours)), 0)]
        for a, start in queue:
            queue += [(b, start + shift) for b, shift in neighbours.pop(a, {}).items()]
        first = min(start for _, start in queue)
        series.append({k: start - first for k, start in queue})
    return series, max(found[-1][0] - found[0][0] for found in marks) + _LONGEST_RUN
