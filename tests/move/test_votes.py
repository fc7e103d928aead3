"""What keeps a few lucky examples from harming a model that has no fault."""

import pytest
import torch
import torch.nn.functional as F
from scipy import stats

from torch_stackelberg import steer
from torch_stackelberg._data.similarity import have_equal_means
from torch_stackelberg._move import move
from torch_stackelberg._move.results import Result
from torch_stackelberg._move.votes import HeldOut

from ..problems import blobs, classifier, fitted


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
def test_the_unchanged_model_is_favoured_only_if_the_sets_look_alike(monkeypatch, change, is_alike):
    favoured, votes = [], move.HeldOut.votes

    def spy(self, *, favours_unchanged):
        favoured.append(favours_unchanged)
        return votes(self, favours_unchanged=favours_unchanged)

    monkeypatch.setattr(move.HeldOut, "votes", spy)
    train = blobs(900, 1)
    steer(
        fitted(classifier(), train),
        change(*blobs(60, 2)),
        loss_fn=F.cross_entropy,
        train_data=train,
    )
    assert favoured == [is_alike]


@pytest.mark.parametrize(("errors", "least", "most"), [(1, 0.0, 0.35), (8, 0.95, 1.0)])
def test_a_favoured_model_keeps_most_votes_against_a_small_lead(errors, least, most):
    """The candidate leads by so many standard errors."""
    noise = torch.randn(100)
    lead = (noise - noise.mean()) / noise.std() + errors / 10
    held_out = HeldOut()
    held_out.begin_fold([Result(torch.stack([torch.ones(100), 5 + lead], 1))])
    held_out.add([Result(torch.tensor([[1.0, 5.0]] * 100))])
    assert held_out.votes(favours_unchanged=False)[1] > 0.55
    assert least <= held_out.votes(favours_unchanged=True)[1] <= most
