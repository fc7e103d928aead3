"""Which losses count as a classifier's, although they call none of torch's criteria."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg._objective.logits import find_logits

from ..problems import TRAIN, classifier, stackelberg


def by_logsumexp(outputs, y):
    return (outputs.logsumexp(1) - outputs.gather(1, y[:, None])[:, 0]).mean()


def found(model, loss_fn, data=TRAIN):
    """The result, and the labels that it reads off the loss on the whole set."""
    val = stackelberg(model, train=data, val=data, loss_fn=loss_fn, leader=[])._planner.val
    with val.model.isolated():
        if (logits := find_logits(val, val.trial_batches())) is None:
            return None, None
        (batch,) = val.read(val.places, len(val.places))
        return logits, logits.criterion(val.evaluator, batch).targets.argmax(1)


@pytest.mark.parametrize(
    ("last", "loss_fn"),
    [
        (nn.BatchNorm1d(3), by_logsumexp),
        (nn.LogSoftmax(1), lambda outputs, y: -outputs.gather(1, y[:, None]).mean()),
    ],
    ids=["logits", "log-probabilities"],
)
def test_it_reads_the_labels_and_the_scale(last, loss_fn):
    logits, labels = found(nn.Sequential(*classifier(), last), lambda *pair: 30 * loss_fn(*pair))
    assert logits.scale == pytest.approx(30 * (1 - 1 / 3))
    assert torch.equal(labels, TRAIN[1])


def test_a_convolution_has_its_classes_on_axis_1():
    data = torch.randn(20, 2, 5), torch.randint(4, (20, 5))
    labels = found(nn.Conv1d(2, 4, 1), by_logsumexp, data)[1]
    assert torch.equal(labels, data[1].flatten())


@pytest.mark.parametrize(
    ("last", "loss_fn"),
    [
        (nn.Identity(), F.cross_entropy),
        (nn.Identity(), lambda outputs, y: (outputs - F.one_hot(y, 3)).square().mean()),
        (nn.LayerNorm(3), lambda outputs, y: (outputs - F.one_hot(y, 3)).square().mean()),
        (nn.Identity(), lambda x, y: -torch.distributions.Normal(0, x.abs()).log_prob(x).mean()),
    ],
    ids=["a criterion", "a regression", "a normalisation on top", "it fails at 0"],
)
def test_other_losses_have_none(last, loss_fn):
    assert found(nn.Sequential(*classifier(), last), loss_fn)[0] is None
