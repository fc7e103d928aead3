"""The table, the metric and the screening of rows, on two real ranks."""

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torchmetrics.classification import MulticlassF1Score

from torch_stackelberg import steer

from ..problems import TRAIN, assert_same, blobs, classifier, fitted
from ..processes import on_ranks
from .test_shards import gathered, sharded


def by_hand(model, batch):
    return (model(batch[0]) - 5 - F.one_hot(batch[1], 3)).square().mean()


def predict(model, batch):
    return model(batch[0]), batch[1]


def reports(rank, is_sharded):
    x, y = blobs(300, 2)
    rows = (y < 2) | (torch.arange(300) < 40)
    trusted, found = (x[rows][:201], y[rows][:201]), []
    for loss in ({"loss_fn": F.cross_entropy}, {"batch_loss": by_hand, "predict": predict}):
        model = fitted(classifier())
        before = model(trusted[0]).detach()
        model = sharded(model) if is_sharded else nn.parallel.DistributedDataParallel(model)
        options = {"train_data": TRAIN, "metric": MulticlassF1Score(3), "max_gradients": 400}
        report = steer(model, trusted, process_group=dist.group.WORLD, **loss, **options)
        assert report.predictions.rows.tolist() == list(range(201))
        assert torch.allclose(report.predictions.before, before, atol=1e-5)
        assert report.compare().gain.value > 0
        found.append((str(report), gathered(getattr(model, "module", model)).state_dict()))
    assert report.held_out_loss < 0.3  # The offset of 5 is gone.
    return found


@pytest.mark.parametrize("is_sharded", [False, True])
def test_all_ranks_get_one_report_of_all_examples(tmp_path, is_sharded):
    if is_sharded and torch.__version__ < "2.7":
        pytest.skip("its FSDP2 does not run on CPUs")
    assert_same(*on_ranks(2, tmp_path, reports, is_sharded))


def with_an_extreme_row(rank):
    torch.manual_seed(0)
    model, x = nn.Linear(2, 1), torch.randn(60, 2)
    y = x[:, :1] + 1
    y[17] = -999
    with pytest.warns(UserWarning, match="row 17 of val_data"):
        report = steer(
            model, (x, y), loss_fn=F.mse_loss, process_group=dist.group.WORLD, max_gradients=200
        )
    return report.held_out_loss


def test_all_ranks_name_and_leave_out_an_extreme_row_of_one(tmp_path):
    first, second = on_ranks(2, tmp_path, with_an_extreme_row)
    assert first == second < 0.1
