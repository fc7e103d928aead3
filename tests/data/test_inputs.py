"""What the inputs of the trusted set give away: another scale, overlapping windows, shared rows."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, TensorDataset

from torch_stackelberg import StackelbergOptimizer
from torch_stackelberg._data.windows import find_series, sketch
from torch_stackelberg._model.evaluator import Evaluator
from torch_stackelberg._model.isolated import IsolatedModel
from torch_stackelberg._objective.groups import Groups
from torch_stackelberg._objective.validation import ValidationLoss

from ..processes import on_ranks


def any_loss(model, batch):
    return model.weight.square().sum()


def warnings_of(train, val, **options):
    """What the constructor says of the two sets."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        StackelbergOptimizer(nn.Linear(1, 1), train, val, batch_loss=any_loss, **options)
    return [str(warning.message) for warning in caught]


def labelled(x):
    return x, torch.arange(len(x)) % 3


@pytest.mark.parametrize(
    ("change", "is_far"),
    [
        (lambda x: 50 * x + 120, True),
        (lambda x: x + 8, True),
        (lambda x: 0.225 * x + 0.45, True),  # Pixels in [0, 1], where the others are standardised
        (lambda x: x.index_fill(1, torch.tensor(3), 300.0), True),
        (lambda x: x + 1, False),
        (lambda x: 1.7 * x, False),
        (lambda x: 0.6 * x, False),
        (lambda x: x.index_fill(0, torch.tensor([3, 9]), -999.0), False),
    ],
)
def test_another_scale_gets_a_warning_and_an_ordinary_shift_does_not(change, is_far):
    said = warnings_of(labelled(torch.randn(300, 20)), labelled(change(torch.randn(60, 20))))
    assert ["same normalisation" in message for message in said] == [True] * is_far


def windows(count, length=24, channels=1, stride=1):
    """Of a random walk, in the shape (examples, channels, length)."""
    series = torch.randn(length + stride * (count - 1), channels).cumsum(0)
    return series.unfold(0, length, stride)


def with_hours(x, stride=1):
    hours = (stride * torch.arange(len(x))[:, None] + torch.arange(x.shape[2])) % 12
    return torch.cat([hours[:, None] / 12, x], 1)


@pytest.mark.parametrize("stride", [1, 5])
@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x.transpose(1, 2),
        lambda x: x.flatten(1),
        lambda x: (x - x.mean(2, keepdim=True)) / x.std(2, keepdim=True),
        lambda x: torch.cat([x[:, 0], torch.randn(len(x), 3)], 1),
        lambda x: (1000 * x[:, 0]).long(),
    ],
)
def test_shuffled_windows_are_put_back_in_order(form, stride):
    order = torch.randperm(80)
    (starts,), _ = find_series(sketch(form(windows(80, channels=3, stride=stride))[order]))
    assert starts == dict(enumerate((stride * order).tolist()))


def test_a_periodic_channel_does_not_hide_the_order():
    (starts,), length = find_series(sketch(with_hours(windows(80, 48))))
    assert starts == {k: k for k in range(80)}
    assert 40 <= length <= 48


def padded_texts(count):
    """Each ends in the same long phrase."""
    phrase = torch.randint(1, 5000, (60,))
    texts = [torch.cat([torch.randint(1, 5000, (10 + 7 * k,)), phrase]) for k in range(count)]
    return nn.utils.rnn.pad_sequence(texts, batch_first=True)


@pytest.mark.parametrize("count", [12, 30, 200])
@pytest.mark.parametrize(
    "draw",
    [
        lambda count: windows(count, stride=24),
        lambda count: with_hours(windows(count, stride=26), 26),
        lambda count: torch.randint(2, (count, 40)).float(),
        lambda count: torch.randint(5, (count, 12)),
        lambda count: torch.eye(30)[torch.randint(30, (count,))],
        padded_texts,
    ],
)
def test_independent_examples_are_no_windows(draw, count):
    assert find_series(sketch(draw(count)))[0] == []


def folds_of(rank, x, group=None):
    model = IsolatedModel(nn.Linear(1, 1), group and torch.distributed.group.WORLD)
    val = ValidationLoss(Evaluator(model, any_loss), labelled(x), "val_data")
    with model.isolated():
        val.regroup()
        folds = Groups.find(val, val.places).divide(4, len(x))
    return [(fold.fitted, fold.held_out) for fold in folds]


@pytest.mark.parametrize("ranks", [1, 2])
def test_no_fold_fits_a_window_that_overlaps_one_that_it_holds_out(tmp_path, ranks):
    starts = torch.randperm(400)
    x = windows(400)[starts]
    by_rank = on_ranks(2, tmp_path, folds_of, x, True) if ranks > 1 else [folds_of(0, x)]
    folds = [[sum(x, []) for x in zip(*fold, strict=True)] for fold in zip(*by_rank, strict=True)]
    assert sorted(row for _, held_out in folds for row in held_out) == list(range(400))
    for fitted, held_out in folds:
        assert len(fitted) >= 250
        assert (starts[fitted][:, None] - starts[held_out]).abs().min() >= 24


def test_only_a_short_series_gets_a_warning_and_given_groups_silence_it():
    x = torch.randn(1500).unfold(0, 24, 1)
    train, short = labelled(torch.randn(300, 24)), labelled(x[:97])
    (said,) = warnings_of(train, short)
    assert said.startswith("In val_data, rows 0, 1, 2, 3, 4, 5, 6, 7, 8, 9 and 87 more overlap")
    assert "about 5 separate examples" in said
    assert warnings_of(train, labelled(x)) == []
    assert warnings_of(train, short, val_groups=torch.arange(97) // 25) == []


@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: (x, y),
        lambda x, y: (y, x),
        lambda x, y: (x, torch.arange(len(x)), F.one_hot(y, 9)),
        lambda x, y: DataLoader([{"x": a, "labels": b} for a, b in zip(x, y, strict=True)], 8),
        lambda x, y: DataLoader([(str(a), b) for a, b in zip(x.tolist(), y, strict=True)], 8),
    ],
)
def test_shared_inputs_are_named_by_their_rows_in_both_sets(form):
    (x, y), (other, labels) = labelled(torch.randn(99, 5)), labelled(torch.randn(40, 5))
    other[[4, 31]] = x[[77, 12]]
    (said,) = warnings_of(form(x, y), form(other, labels))
    assert said.startswith("2 of the 40 examples")
    assert "rows 4, 31 of val_data, and rows 12, 77 of train_data." in said


def test_rows_are_those_of_the_data_set_whatever_the_sampler():
    class Batches(BatchSampler):
        pass

    x, other = torch.randn(99, 5), torch.randn(40, 5)
    other[4] = x[77]
    sampler = Batches(torch.randperm(40).tolist(), 8, drop_last=False)
    val = DataLoader(TensorDataset(*labelled(other)), batch_sampler=sampler)
    (said,) = warnings_of(labelled(x), val)
    assert "row 4 of val_data, and row 77 of train_data." in said


def flat_tokens(pairs):
    tokens, labels = zip(*pairs, strict=True)
    offsets = torch.tensor([0, *map(len, tokens[:-1])]).cumsum(0)
    return {"tokens": torch.cat(tokens), "offsets": offsets, "grade": torch.tensor(labels)}


def lists_of_tokens(pairs):
    return {"tokens": [x.tolist() for x, _ in pairs], "grade": torch.tensor([y for _, y in pairs])}


def second_texts(pairs):
    """Every example has the same first text, which is the longer one."""
    second, labels = torch.utils.data.default_collate(pairs)
    return torch.arange(20).expand(len(pairs), -1), second, labels


@pytest.mark.parametrize("collate", [flat_tokens, lists_of_tokens, second_texts])
def test_examples_that_share_only_a_label_or_a_part_of_their_inputs_do_not_overlap(collate):
    def loader(count):
        pairs = [(torch.randint(1000, (6,)), k % 3) for k in range(count)]
        return DataLoader(pairs, 8, collate_fn=collate)

    assert not [said for said in warnings_of(loader(64), loader(32)) if "train_data" in said]
