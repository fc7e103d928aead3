"""The divergence of the pull."""

import pytest
import torch
from scipy import stats

from torch_stackelberg._objective.pull import _SoftmaxDivergence


def test_it_is_scipys_divergence_and_has_its_gradient():
    logits, other = torch.randn(2, 3, 5, 4, dtype=torch.float64)
    reference = other.softmax(1)
    expected = stats.entropy(reference.numpy(), logits.softmax(1).numpy(), axis=1)
    assert _SoftmaxDivergence.apply(logits, reference).numpy() == pytest.approx(expected)
    assert torch.autograd.gradcheck(_SoftmaxDivergence.apply, (logits.requires_grad_(), reference))


def test_a_masked_class_adds_nothing():
    logits = torch.tensor([[0.0, 0.0, -torch.inf]], requires_grad=True)
    _SoftmaxDivergence.apply(logits, torch.tensor([[0.75, 0.25, 0.0]])).sum().backward()
    assert logits.grad[0].tolist() == pytest.approx([-0.25, 0.25, 0.0])
