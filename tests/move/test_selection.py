"""How a table of held-out scores becomes the candidates' weights."""

import torch

from torch_stackelberg._move.selection import select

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
