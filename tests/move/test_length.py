"""How far the cross-validated move goes."""

import pytest
import torch
import torch.nn.functional as F

from torch_stackelberg import StackelbergOptimizer
from torch_stackelberg._move import cross_validation
from torch_stackelberg._move.choice import Choice
from torch_stackelberg._move.descent import Descent

from ..problems import TRAIN, VAL, classifier, fitted, loader


@pytest.fixture
def steps(monkeypatch):
    """The examples in each step of the descent. The first fold neither goes on nor starts again."""
    sizes, step = [], Descent.step

    def counted(self, batches, share):
        sizes.append(sum(batch.size for batch in batches))
        step(self, batches, share)

    monkeypatch.setattr(Descent, "step", counted)
    monkeypatch.setattr(cross_validation, "is_clearly_lower", lambda *_: False)
    monkeypatch.setattr(cross_validation, "_has_overshot", lambda _: False)
    return sizes


def move(model, batch_size, share, monkeypatch, gradients=400):
    """One idle step, and then a move of which the held-out examples ask for `share`."""
    monkeypatch.setattr(cross_validation, "choose", lambda _: Choice(share, 1.0, 0.5))
    train = loader(TRAIN, batch_size)
    optimizer = StackelbergOptimizer(
        model,
        train,
        VAL,
        loss_fn=F.cross_entropy,
        base=torch.optim.SGD(model.parameters(), 1e-12),
        alpha=0,
        budget=gradients,
    )
    x, y = next(iter(train))
    F.cross_entropy(model(x), y).backward()
    optimizer.step()
    optimizer.finish()


@pytest.mark.parametrize(
    ("share", "gradients", "expected"), [(0.5, 400, 64), (1.1, 400, 64 + 128), (1.1, 191, 64)]
)
def test_a_move_that_stops_short_is_doubled_if_the_budget_allows(
    share, gradients, expected, steps, monkeypatch
):
    move(fitted(classifier()), 128, share, monkeypatch, gradients)
    assert len(steps) == expected


@pytest.mark.parametrize(("gradients", "first"), [(400, 128), (64, 32)])
def test_small_batches_are_joined_to_measure_the_step_if_the_budget_allows(
    gradients, first, steps, monkeypatch
):
    move(fitted(classifier()), 32, 0.5, monkeypatch, gradients)
    assert steps[0] == first
    assert set(steps[1:]) == {32}


@pytest.mark.parametrize(
    ("places", "length"), [((0, 1, 2, 3), 1), ((0, 0, 1, 1), 1), ((0,) * 4, 1.2)]
)
def test_a_classifier_moves_at_least_as_far_as_one_fold(places, length, steps, monkeypatch):
    model, turns = classifier(), iter((places[0], *places))
    weight = next(model.parameters()).detach()
    before = weight.clone()

    def unit_move(self):
        torch._foreach_zero_(self.momentum)
        self.momentum[0].view(-1)[next(turns)] = 1
        return self.momentum

    monkeypatch.setattr(Descent, "move", unit_move)
    move(model, 128, 0.5, monkeypatch)
    assert float((weight - before).norm()) == pytest.approx(0.5 * length, rel=1e-3)
