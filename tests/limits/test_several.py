"""Several limits at once."""

import copy
import io

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import optimize
from torch.nn.parallel import DistributedDataParallel

from torch_stackelberg import Limit, StackelbergOptimizer

from ..problems import (
    BASES,
    TEST,
    TRAIN,
    VAL,
    assert_same,
    blobs,
    classifier,
    fitted,
    stackelberg,
    train,
    val_loss,
    weights_of,
)
from ..processes import on_ranks
from ..quadratic import Point, quadratic_data, quadratic_loss
from ..ranks.test_replicas import train_share
from ..ranks.test_shards import gathered, sharded

pytestmark = pytest.mark.filterwarnings("ignore:With .* examples")
OTHER = blobs(200, 7)


def test_the_multipliers_are_those_of_scipy_on_a_convex_problem():
    hessians = [np.diag(x) for x in ([1.0, 2.0, 1.5], [2.0, 0.5, 0.2], [0.2, 1.0, 2.0])]
    centres, targets = np.array([[2.0, 2.0, 2.0], [0, 0.5, 1.0], [1.0, 0, 0]]), (1.2, 2.0)

    def value(k):
        return lambda x: (x - centres[k]) @ hessians[k] @ (x - centres[k]) / 2

    data = [quadratic_data(h, c) for h, c in zip(hessians, centres, strict=True)]
    model, limits = Point([0.0, 0.0, 0.0]), {"a": data[1], "b": data[2]}
    limits = {k: Limit(x, target=z) for (k, x), z in zip(limits.items(), targets, strict=True)}
    optimizer = StackelbergOptimizer(
        model, data[0], limits=limits, batch_loss=quadratic_loss, lr=0.03, alpha=0, total_steps=1200
    )
    for _ in range(1200):
        optimizer.zero_grad()
        quadratic_loss(model, data[0][0]).backward()
        optimizer.step()
    bounds = [optimize.NonlinearConstraint(value(k), -np.inf, targets[k - 1]) for k in (1, 2)]
    best = optimize.minimize(value(0), np.zeros(3), method="trust-constr", constraints=bounds)
    expected, found = np.concatenate(best.v), optimizer.report().limits.values()
    assert expected.min() > 0.1
    assert [limit.multiplier for limit in found] == pytest.approx(expected, rel=0.1)
    assert model.theta.detach().numpy() == pytest.approx(best.x, abs=0.02)


def squared_error(model, batch):
    return 100 * F.mse_loss(model(batch[0]).softmax(1), F.one_hot(batch[1], 3).float())


def two_limits():
    return {
        "rise": Limit(blobs(400, 5), max_rise=0.15),
        "own": Limit(OTHER, target=8.5, batch_loss=squared_error),
    }


def without_val_data(model, limits, **options):
    base = BASES["adamw"](model.parameters())
    options = {"loss_fn": F.cross_entropy, "total_steps": 60, "base": base} | options
    return StackelbergOptimizer(model, TRAIN, None, limits=limits, **options)


def pretrained():
    return fitted(classifier(), blobs(600, 4), 60)


def test_each_limit_is_kept_and_has_its_own_figures():
    model = pretrained()
    before, optimizer = val_loss(model, TEST), without_val_data(model, two_limits())
    train(model, optimizer, 60)
    report = optimizer.report()
    assert val_loss(model, TEST) - before < 0.15
    assert report.limits["own"].val_loss == pytest.approx(squared_error(model, OTHER).item())
    assert report.limits["own"].val_loss <= 8.5
    assert (report.target_met, report.val_loss) == (True, None)
    assert report.scalars("")["limits/rise/rise"] == report.limits["rise"].rise
    assert max(record["limits/own/multiplier"] for record in report.history) > 0


def test_a_slack_limit_takes_no_gradient_and_changes_nothing():
    model, twin, graphs = classifier(), classifier(), []

    def loss(outputs, y):
        graphs.append(torch.is_grad_enabled())
        return F.cross_entropy(outputs, y)

    optimizer = without_val_data(model, {"slack": Limit(OTHER, max_rise=9.0, loss_fn=loss)})
    train(model, optimizer, 1)
    graphs.clear()
    train(model, optimizer, range(1, 60))
    assert not any(graphs)
    assert_same(weights_of(model), weights_of(train(twin, BASES["adamw"](twin.parameters()), 60)))


@pytest.mark.parametrize("bound", [{"max_rise": 0.3}, {"target": 1.0}], ids=str)
def test_the_move_towards_a_trusted_set_respects_a_limit(bound):
    def run(**options):
        model = fitted(classifier(), kept, 60)
        start = val_loss(model, kept) if "max_rise" in bound else 0.0
        optimizer = stackelberg(model, val=blobs(200, 2), total_steps=None, **options)
        trained = val_loss(fitted(model, kept, 10, optimizer=optimizer), TEST)
        optimizer.finish()
        return val_loss(model, kept) - start, val_loss(model, TEST) / trained

    kept, (limit,) = blobs(900, 8, flip=0.6), bound.values()
    (free, _), (held, trusted) = run(), run(limits={"kept": Limit(kept, **bound)})
    assert held <= limit + 1e-6 < free
    assert trusted < 0.9


def test_limits_that_conflict_are_named():
    contrary = VAL[0], (VAL[1] + 1) % 3
    limits = {"these": Limit(VAL, target=0.4), "those": Limit(contrary, target=0.4)}
    optimizer = without_val_data(model := classifier(), limits)
    with pytest.warns(UserWarning) as told:  # noqa: PT030
        train(model, optimizer, 60)
    assert any("'these' and 'those' seem to conflict" in str(w.message) for w in told)
    assert optimizer.report().target_met is False


@pytest.mark.filterwarnings("ignore")
def test_a_conflict_with_a_limit_that_held_at_the_start_is_named_before_the_run_ends():
    model, contrary = pretrained(), (OTHER[0], (OTHER[1] + 1) % 3)
    kept = Limit(OTHER, target=val_loss(model, OTHER) + 0.05)
    limits = {"kept": kept, "contrary": Limit(contrary, target=0.4)}
    optimizer = without_val_data(model, limits, total_steps=200)
    with pytest.warns(UserWarning, match="'kept' and 'contrary' seem to conflict"):
        train(model, optimizer, 120)


def test_a_resumed_run_is_bit_equal():
    model, file = pretrained(), io.BytesIO()
    optimizer = without_val_data(model, two_limits())
    twin = copy.deepcopy(train(model, optimizer, 26))
    torch.save(optimizer.state_dict(), file)
    resumed = without_val_data(twin, two_limits())
    resumed.load_state_dict(state := torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    ends = [train(*run, range(26, 60)) for run in ((model, optimizer), (twin, resumed))]
    assert_same(*map(weights_of, ends))
    assert resumed.report() == optimizer.report()
    with pytest.raises(ValueError, match=r"the limits \['own'\], which this optimizer lacks"):
        without_val_data(twin, {"rise": two_limits()["rise"]}).load_state_dict(state)


def on_both_wrappers(rank):
    results = []
    for wrap in (DistributedDataParallel, sharded)[: 1 + (torch.__version__ >= "2.7")]:
        model = pretrained()
        model.zero_grad()
        optimizer = without_val_data(model := wrap(model), two_limits(), total_steps=24)
        train_share(model, optimizer, range(24))
        final = gathered(getattr(model, "module", model))
        results.append((optimizer.report(), squared_error(final, OTHER).item()))
    return results


def test_under_ddp_and_fsdp(tmp_path):
    first, second = on_ranks(2, tmp_path, on_both_wrappers)
    assert first == second
    for report, own in first:
        assert report.target_met
        assert report.limits["own"].val_loss == pytest.approx(own, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: {"a": Limit(VAL)}, "exactly one bound"),
        (lambda: {"a": Limit(VAL, max_rise=0.1, target=1.0)}, "exactly one bound"),
        (lambda: {"a": Limit(VAL, max_rise=-1.0)}, "max_rise=-1.0 is out of range"),
        (lambda: {"a": Limit([], target=1.0)}, "is empty"),
        (lambda: {"a": Limit((VAL[0][:0], VAL[1][:0]), target=1.0)}, "is empty"),
        (lambda: {"": Limit(VAL, target=1.0)}, "non-empty string"),
        (lambda: {3: Limit(VAL, target=1.0)}, "non-empty string"),
        (lambda: {"val_data": Limit(VAL, target=1.0)}, "Rename the limit"),
        (lambda: {"a": VAL}, r"limits\['a'\] is a tuple"),
        (lambda: [Limit(VAL, target=1.0)], "Pass a dict"),
        (dict, "val_data is None"),
    ],
)
def test_a_bad_limit_is_refused_at_construction(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        without_val_data(classifier(), build())
