"""The rise on a sample, and its margin for error."""

import numpy as np
import pytest
from scipy import stats

from torch_stackelberg._limits.estimate import Row, estimate
from torch_stackelberg._limits.tracked import LimitState


def upper_bound(rises):
    rise, error = estimate([Row(None, 1.0, x) for x in rises])
    return rise + 1.6 * error


def test_the_margin_is_that_of_one_more_example_like_the_two_worst():
    rises = np.random.default_rng(0).exponential(size=50)
    with_worst = np.append(rises, np.sort(rises)[-2:].mean()).mean()
    assert upper_bound(rises) == pytest.approx(with_worst + 1.6 * stats.sem(rises))


def test_the_margin_covers_a_skewed_rise_that_standard_errors_alone_do_not():
    """As in a network that forgets, a tenth of the examples carry the rise."""
    generator = np.random.default_rng(0)
    samples = generator.exponential(size=(1000, 200)) * (generator.random((1000, 200)) < 0.1)
    plain = samples.mean(1) + 1.6 * stats.sem(samples, axis=1)
    assert np.mean([upper_bound(x.tolist()) < 0.1 for x in samples]) < 0.08 < np.mean(plain < 0.1)


def test_copies_in_one_group_add_no_evidence():
    rows = [Row(k, 2.0, x, 1.0) for k, x in enumerate([1.0, 4.0, 2.0, 9.0])]
    assert estimate(rows * 5) == pytest.approx(estimate(rows))
    assert estimate(rows)[0] == 1.5


def test_the_state_of_a_target_in_format_3_keeps_its_feedback_and_its_loss():
    saved = {"first_loss": 1.0, "val_loss": 1.5, "rise": 0.0, "rise_error": 0.0, "level": 0.3}
    state = LimitState.restore(saved)
    assert (state.integral, state.rise) == (0.3, 0.5)
