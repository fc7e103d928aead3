"""What the image and text examples share."""

import copy

import pytest
import torch
import torch.nn.functional as F
from disputes import find_disputes
from fine_tuning import fine_tune
from launch import World
from results import macro_f1
from sklearn.metrics import f1_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from training import batch_rows, evaluate

CPU = torch.device("cpu")


def trusted_set(size):
    return DataLoader(TensorDataset(torch.randn(8, 3).double(), torch.arange(8) % 2), size)


def test_fine_tuning_is_a_new_adamw_at_a_quarter_of_the_rate():
    model, trusted = nn.Linear(3, 2).double(), trusted_set(8)
    twin, (x, y) = copy.deepcopy(model), trusted.dataset.tensors
    optimizer, expected = torch.optim.AdamW(twin.parameters(), 0.1), {}
    for step in range(1, 6):
        optimizer.zero_grad()
        F.cross_entropy(twin(x), y).backward()
        optimizer.step()
        expected[step] = twin.weight.clone()
    found = {n: model.weight.clone() for n in fine_tune(model, trusted, [5, 2], 0.4, 0, World(CPU))}
    torch.testing.assert_close(found, {n: expected[n] for n in (2, 5)})


def test_a_length_gives_the_same_model_whichever_others_are_listed():
    start, trusted = nn.Sequential(nn.Dropout(), nn.Linear(3, 2)).double(), trusted_set(4)

    def losses(lengths):
        torch.manual_seed(0)
        model = copy.deepcopy(start)
        pauses = fine_tune(model, trusted, lengths, 0.4, 0, World(CPU))
        return [evaluate(model, trusted).losses for _ in pauses][-1]

    assert torch.equal(losses([5]), losses([2, 5]))


def test_ranks_share_each_batch_and_can_start_at_any_step():
    alone = list(batch_rows(12, 4, range(7), 0, World(CPU)))
    assert sorted(sum(alone[:3], [])) == sorted(sum(alone[3:6], [])) == list(range(12))
    assert alone[:3] != alone[3:6]
    for rank in range(2):
        rows = batch_rows(12, 4, range(4, 7), 0, World(CPU, rank, 2))
        assert list(rows) == [batch[rank::2] for batch in alone[4:]]


def test_no_rank_goes_without_examples():
    assert len(next(batch_rows(3, 32, range(1), 0, World(CPU, 7, 8)))) == 2
    with pytest.raises(ValueError, match="a batch of 4 cannot be shared by 8 ranks"):
        next(batch_rows(100, 4, range(1), 0, World(CPU, 0, 8)))


def test_macro_f1_is_that_of_scikit_learn():
    outputs, targets = torch.randn(40, 6), torch.randint(4, (40,))
    outputs[:, 5] = -9  # This class is neither a target nor a prediction.
    expected = f1_score(targets, outputs.argmax(1), average="macro")
    assert float(macro_f1(outputs, targets)) == pytest.approx(expected)


def test_disputes_are_the_wrongly_predicted_rows_by_their_loss():
    model = nn.Linear(3, 3)
    model.load_state_dict({"weight": torch.eye(3), "bias": torch.zeros(3)})
    logits = torch.tensor([[0, 1, 0], [0.1, 0, 0], [0, 0, 3], [5, 0, 0], [0, 2, 0]])
    data = DataLoader(TensorDataset(logits, torch.zeros(5, dtype=torch.long)), 2)
    assert find_disputes(model, data, [*"abc"]) == [
        (2, 3.095, "a", "c"),
        (4, 2.24, "a", "b"),
        (0, 1.551, "a", "b"),
    ]
