"""However the data is cut into batches, `solve` sees the mean over the whole set."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_stackelberg import solve

from ..problems import blobs

X, Y = blobs(18, 0)
X, Y = X[Y.argsort(stable=True)].double(), Y.sort().values
CLASS_WEIGHTS = torch.tensor([5.0, 1.0, 0.2], dtype=torch.float64)


def masked_mean(outputs, y):
    counts = (y > 0).double()
    return (F.cross_entropy(outputs, y, reduction="none") * counts).sum() / counts.sum()


LOSSES = {
    "class weights": nn.CrossEntropyLoss(CLASS_WEIGHTS),
    "ignored labels": nn.CrossEntropyLoss(ignore_index=0),
    "mask": masked_mean,
}


def solved(data, loss_fn, **options):
    torch.manual_seed(0)
    model = nn.Linear(6, 3).double()
    grid = {"steps": 4, "horizon": 0.4, "multiplier": 2.0, "max_iterations": 3}
    return model, solve(model, data, data, loss_fn=loss_fn, **grid, **options)


@pytest.mark.parametrize("algorithm", [None, "augmented"])
@pytest.mark.parametrize("name", LOSSES)
def test_a_batch_weighs_what_its_loss_divides_by(name, algorithm):
    pieces = list(zip(X.split([4, 5, 9]), Y.split([4, 5, 9]), strict=True))  # First, class 0 alone
    model, cut = solved(pieces, LOSSES[name], algorithm=algorithm)
    _, whole = solved((X, Y), LOSSES[name], algorithm=algorithm)
    assert cut.val_loss == pytest.approx(LOSSES[name](model(X), Y).item())
    torch.testing.assert_close(cut.trajectory, whole.trajectory)


def test_a_set_in_which_nothing_counts_is_refused():
    with pytest.raises(ValueError, match="Nothing in train_data counts"):
        solved((X[:4], Y[:4]), LOSSES["ignored labels"])
