"""The search for the share of a move that keeps a limit."""

import math

import pytest

from torch_stackelberg._limits.crossing import furthest_share


@pytest.mark.parametrize(
    ("rise_at", "limit", "boundary"),
    [
        (lambda s: s**2, 0.25, 0.5),
        (lambda s: s**2, 1e-4, 0.01),
        (lambda s: s * (s - 0.8), 0.0, 0.8),
        (lambda s: 3 * s, 0.6, 0.2),
        (lambda s: math.expm1(8 * s), math.expm1(2.4), 0.3),
        (lambda s: s if s < 0.7 else math.nan, 0.4, 0.4),
    ],
    ids=["parabola", "tight", "it falls first", "line", "exponential", "not finite"],
)
def test_the_share_is_just_short_of_the_boundary(rise_at, limit, boundary):
    def violations(share):
        """A second limit is barely met, and hardly changes."""
        return [rise_at(share) - limit, -0.002 - 0.001 * share]

    share = furthest_share(violations, violations(0.0), violations(1.0))
    assert 0.75 * boundary < share <= boundary + 1e-9
