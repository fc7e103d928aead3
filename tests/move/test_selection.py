"""How a table of held-out scores becomes the candidates' weights."""

from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from scipy import stats

from torch_stackelberg import steer
from torch_stackelberg._data.similarity import have_equal_means
from torch_stackelberg._move import search
from torch_stackelberg._move.selection import select

from ..problems import TEST, TRAIN, VAL, blobs, classifier, fitted, val_loss, weights_of

ROWS = torch.arange(400)


def leading_by(errors, rows=400):
    """Scores of two candidates, of which the second is better by so many standard errors."""
    noise = torch.randn(rows, dtype=torch.float64)
    lead = (noise - noise.mean()) / noise.std() + errors / rows**0.5
    return torch.stack([5 + lead, torch.full_like(lead, 5)], 1)


def test_the_weight_grows_with_the_lead():
    weights = [select(leading_by(errors), ROWS)[1] for errors in (-8, -1, 1, 8)]
    assert weights[0] == 0 < weights[1] < 0.5 < weights[2] < weights[3] == 1


def test_copies_in_one_group_are_no_further_evidence():
    scores = leading_by(1, 100)
    once = select(scores, ROWS[:100])
    assert select(scores.repeat(25, 1), ROWS[:100].repeat(25)) == once
    assert select(scores.repeat(25, 1), torch.arange(2500))[1] > once[1] + 0.1


def test_a_tie_goes_to_the_unchanged_model():
    assert select(torch.rand(400, 1, dtype=torch.float64).expand(-1, 3), ROWS) == [1, 0, 0]


@pytest.mark.parametrize(("errors", "least", "most"), [(0.3, 0.1, 0.5), (8, 0.95, 1.0)])
def test_a_favoured_model_keeps_most_weight_against_a_small_lead(errors, least, most):
    assert least <= select(leading_by(errors), ROWS, margin=1)[1] <= most


def test_the_permutation_test_agrees_with_students():
    pairs = [(torch.randn(30, 1) + k / 60, torch.randn(200, 1)) for k in range(60)]
    chances = [stats.ttest_ind(a[:, 0], b[:, 0]).pvalue for a, b in pairs]
    verdicts = [have_equal_means(*pair) for pair in pairs]
    assert {same for same, p in zip(verdicts, chances, strict=True) if p > 0.1} == {True}
    assert {same for same, p in zip(verdicts, chances, strict=True) if p < 0.001} == {False}


@pytest.mark.parametrize(
    ("change", "is_alike"),
    [
        (lambda x, y: (x, y), True),
        (lambda x, y: (x + 0.5, y), False),
        (lambda x, y: (x, y.clamp(max=1)), False),
    ],
    ids=["the same source", "shifted inputs", "other shares of the labels"],
)
def test_the_unchanged_model_is_favoured_only_if_the_sets_look_alike(change, is_alike):
    model, trusted = fitted(classifier(), train := blobs(900, 1)), change(*blobs(60, 2))
    with mock.patch.object(search, "choose", wraps=search.choose) as spy:
        steer(model, trusted, loss_fn=F.cross_entropy, train_data=train, max_gradients=20)
    assert (spy.call_args.args[-1] > 0) == is_alike


@pytest.mark.parametrize("failures", [1, 3])
def test_a_last_descent_that_fails_is_repeated_or_given_up(monkeypatch, failures):
    apply, remaining = search.Search.apply, [failures]

    def derailing(self, choice, *arguments):
        apply(self, choice, *arguments)
        if choice.has_moved and remaining[0]:
            remaining[0] -= 1
            model[0].weight.neg_()

    monkeypatch.setattr(search.Search, "apply", derailing)
    model = fitted(classifier())
    weights, loss = weights_of(model), val_loss(model, TEST)
    report = steer(model, VAL, loss_fn=F.cross_entropy, train_data=TRAIN, max_gradients=600)
    if failures == 1:
        assert val_loss(model, TEST) < 0.8 * loss
    else:
        assert torch.equal(weights_of(model), weights)
        assert report.trust == report.compare().gain.value == 0
        assert "no move, since it could not repeat" in str(report)
