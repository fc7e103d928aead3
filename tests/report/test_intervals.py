"""The intervals, on made-up predictions and against SciPy's."""

import pytest
import torch
from scipy import stats

from torch_stackelberg._report.comparison import Comparison, compare
from torch_stackelberg._report.metric import Metric
from torch_stackelberg._report.predictions import Predictions


def table(targets, before, after, groups=None, chosen=None):
    rows = torch.arange(len(targets))
    groups, chosen = rows if groups is None else groups, after if chosen is None else chosen
    return Predictions(rows, targets, before, after, groups, rows % 4, chosen, before is not after)


def accuracy(guesses, targets):
    return (guesses == targets).double().mean()


def error(outputs, targets):
    return (outputs - targets).abs().mean()


def guesses(targets, right):
    return torch.where(torch.arange(len(targets)) < right, targets, (targets + 1) % 3)


def width(estimate):
    return estimate.high - estimate.low


@pytest.mark.parametrize(("count", "right"), [(30, 21), (30, 30), (200, 120), (200, 195)])
def test_an_accuracy_has_about_wilsons_interval(count, right):
    y = torch.arange(count) % 3
    found = compare(table(y, guesses(y, 10), guesses(y, right)), Metric(accuracy)).after
    wilson = stats.binomtest(right, count).proportion_ci(0.9, "wilson")
    assert found.value == right / count
    assert 0.7 < width(found) / width(wilson) < 1.5
    assert found.low < found.value <= found.high <= 1


def test_a_gain_is_paired_like_students():
    y, shared = torch.zeros(200), 5 + torch.randn(200)
    before, after = shared + 0.1 * torch.randn(200), shared - 0.3
    found = compare(table(y + 0.01, before, after), Metric(error))
    wanted = stats.ttest_rel(after, before).confidence_interval(0.9)
    assert found.gain.value == pytest.approx(found.after.value - found.before.value)
    assert 0.8 < width(found.gain) / width(wanted) < 1.5
    assert width(found.gain) < 0.2 * width(found.after)


def test_copies_in_a_group_do_not_narrow_an_interval():
    y, before, after = torch.randn(3, 40)
    once = compare(table(y, before, after), Metric(error))
    copies = (x.repeat(9) for x in (y, before, after, torch.arange(40)))
    assert width(compare(table(*copies), Metric(error)).after) == pytest.approx(
        width(once.after), 1e-4
    )


def test_an_interval_reaches_to_the_choice_that_all_examples_made():
    y, before, after = torch.randn(3, 100)
    plain = compare(table(y, before, after), Metric(error)).after
    flattered = compare(table(y, before, after, chosen=y), Metric(error)).after
    assert (flattered.value, flattered.high) == (plain.value, plain.high)
    assert flattered.low == pytest.approx(plain.low - plain.value)


def test_a_gain_is_certain_only_without_a_move():
    y = torch.arange(30) % 3
    same = guesses(y, 20)
    assert width(compare(table(y, same, same), Metric(accuracy)).gain) == 0
    assert width(compare(table(y, same, same.clone()), Metric(accuracy)).gain) > 0.03


def test_a_vector_gives_one_interval_for_each_class_and_names_the_rare_ones():
    def recall(guesses, targets):
        return [accuracy(guesses[targets == k], k) for k in range(3)]

    y = torch.tensor([0] * 80 + [1] * 20 + [2] * 2)
    found = compare(table(y, 0 * y, y), Metric(recall))
    assert found.gain.value.tolist() == [0, 1, 1]
    assert width(found[0].after) < width(found[1].after) < width(found[2].after)
    assert found.rare == (2,)
    assert "class 2, which is too few" in str(found)
    assert str(Comparison._loaded(found._saved())) == str(found)
