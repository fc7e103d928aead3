import pytest
import torch
from torch.utils.data import TensorDataset

from torch_stackelberg import split


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("replacement", [False, True])
@pytest.mark.parametrize("stratified", [False, True])
def test_no_example_lands_in_both_sets(seed, replacement, stratified):
    torch.manual_seed(seed)
    count, fraction = int(torch.randint(2, 200, ())), float(torch.rand(()) * 0.9 + 0.05)
    rows, labels = torch.arange(count), torch.randint(4, (count,))
    options = {"replacement": replacement, "stratify": labels if stratified else None, "seed": seed}
    (train, _), (val, val_labels) = split((rows, labels), fraction, **options)
    assert not set(train.tolist()) & set(val.tolist())
    assert len(train) + len(val) == count
    assert 0 < len(val) < count
    assert abs(len(val) - fraction * count) <= 1
    assert torch.equal(labels[val], val_labels)
    if stratified:
        shares = val_labels.bincount(minlength=4) - len(val) / count * labels.bincount(minlength=4)
        assert shares.abs().max() <= 1


def test_only_a_bootstrap_repeats_examples():
    data = TensorDataset(torch.arange(100))
    assert len(set(split(data)[0].indices)) == 80
    assert len(set(split(data, replacement=True)[0].indices)) < 70


def test_the_seed_alone_decides():
    data, state = TensorDataset(torch.arange(100)), torch.get_rng_state()
    assert (
        split(data, seed=1)[1].indices == split(data, seed=1)[1].indices != split(data)[1].indices
    )
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((torch.ones(1),), {}, "at least 2"),
        ((torch.ones(4), torch.ones(5)), {}, "same number of rows"),
        ((torch.ones(4),), {"val_fraction": 1}, "val_fraction=1"),
        ((torch.ones(4),), {"stratify": [0, 1]}, "one label for each"),
        (iter([1, 2]), {}, "Dataset with a length"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        split(data, **options)


@pytest.mark.parametrize("stratify", [None, torch.arange(200) // 100])
def test_a_group_stays_on_one_side(stratify):
    groups = torch.arange(200) // 5
    (train,), (val,) = split((groups,), 0.25, groups=groups, stratify=stratify)
    assert not set(train.tolist()) & set(val.tolist())
    assert (len(train), len(val)) == (150, 50)
