"""What `load_state_dict` accepts and what it refuses."""

import copy
import io
import math
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from ..problems import BASES, assert_same, classifier, stackelberg, train, val_loss, weights_of


def trained(steps=10, model=None, **options):
    model = model or classifier()
    optimizer = stackelberg(model, **options)
    return train(model, optimizer, steps), optimizer


def run_of(state):
    return state["param_groups"][0]["stackelberg"]


def replace_with(build):
    return lambda state: state.update(build())


def plain_state(base, model=None):
    model = model or classifier()
    optimizer = BASES[base](model.parameters())
    train(model, optimizer, 3)
    return optimizer.state_dict()


def narrow():
    return nn.Sequential(nn.Linear(6, 4), nn.Linear(4, 3))


DAMAGE = {
    "format version 5": lambda s: s.update(format_version=5),
    "format version 7": lambda s: run_of(s).update(format_version=7),
    "lacks state": lambda s: s.pop("state"),
    "lacks 'stackelberg'": lambda s: s["param_groups"][0].pop("stackelberg"),
    "lacks multiplier": lambda s: run_of(s)["progress"].pop("multiplier"),
    "progress is damaged": lambda s: run_of(s)["progress"].update(multiplier=math.nan),
    "parameter 1 lacks": lambda s: s["state"].pop(1),
    "lacks leader_control": lambda s: s["state"][2].pop("leader_control"),
    "lacks base.exp_avg": lambda s: s["state"][0]["base"].pop("exp_avg"),
    "finite numbers": lambda s: s["state"][3]["follower_control"].fill_(math.inf),
    "exp_avg has shape": lambda s: s["state"][0]["base"].update(exp_avg=torch.zeros(1, 6)),
    "slices=3": replace_with(lambda: trained(slices=3)[1].state_dict()),
    "its base is SGD": replace_with(lambda: trained(base="sgd")[1].state_dict()),
    "does not fit": replace_with(lambda: trained(model=narrow())[1].state_dict()),
    "groups have sizes": replace_with(lambda: trained(model=nn.Linear(6, 3))[1].state_dict()),
}


def assert_refused(state, reason):
    model, optimizer = trained(4)
    before = copy.deepcopy(optimizer.state_dict())
    with pytest.raises(ValueError, match=reason):
        optimizer.load_state_dict(state)
    assert_same(optimizer.state_dict(), before)
    assert torch.equal(weights_of(train(model, optimizer, range(4, 10))), weights_of(trained()[0]))


@pytest.mark.parametrize("reason", DAMAGE)
def test_a_damaged_or_foreign_state_is_refused(reason):
    state = trained()[1].state_dict()
    DAMAGE[reason](state)
    assert_refused(state, reason)


def test_a_plain_state_of_another_kind_or_shape_is_refused():
    assert_refused(plain_state("rmsprop"), "not a state of AdamW")
    assert_refused(plain_state("adamw", narrow()), "does not fit")


@pytest.mark.filterwarnings("ignore:This state holds no step count")
@pytest.mark.parametrize("base", BASES)
def test_switching_in_from_a_plain_optimizer(base):
    model = classifier()
    plain = BASES[base](model.parameters())
    twin = copy.deepcopy(train(model, plain, 20))
    optimizer = stackelberg(twin, base, leader=[], alpha=0)
    optimizer.load_state_dict(plain.state_dict())
    assert optimizer.report().step == (0 if base == "sgd" else 20)
    assert_same(
        weights_of(train(twin, optimizer, range(20, 30))),
        weights_of(train(model, plain, range(20, 30))),
    )


def test_a_loaded_state_shares_no_memory_with_its_source():
    (model, optimizer), state = trained(0), trained()[1].state_dict()
    before = copy.deepcopy(state)
    optimizer.load_state_dict(state)
    train(model, optimizer, 30)
    assert_same(state, before)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoint_round_trip(tmp_path):
    def state_of(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    model, optimizer = trained(15, target=0.6)
    dcp.save(state_of(model, optimizer), checkpoint_id=tmp_path)
    twin, resumed = trained(0, target=0.6)
    state = state_of(twin, resumed)
    assert resumed.report().step == 0
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(
        twin, resumed, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    assert_same(
        weights_of(train(twin, resumed, range(15, 40))),
        weights_of(train(model, optimizer, range(15, 40))),
    )


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_file_of_each_format_still_loads_whole(version):
    """Each holds `trained(15, target=0.6)`. Add one for each new format, and keep the old."""
    saved = torch.load(Path(__file__).with_name(f"format_{version}.pt"), weights_only=True)
    model, optimizer = trained(0, target=0.6)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_same(optimizer.state_dict()["state"], saved["optimizer"]["state"])
    now, then = (run_of(x)["progress"] for x in (optimizer.state_dict(), saved["optimizer"]))
    limit = optimizer._planner.progress.limits["val_data"]
    moved = {"first_val_loss", "multiplier_unit", "multiplier_level", "pace", "steered", "history"}
    assert all(now[name] == then[name] for name in then.keys() - moved)
    if version < 4:
        assert [list(row.values()) for row in optimizer.report().history] == then["history"]
        assert optimizer._planner.progress.leader.steered == then["steered"]
        assert limit.first_loss == then["first_val_loss"]
    assert val_loss(train(model, optimizer, range(15, 40))) <= 0.6 + 1e-6


def default_run_of_format_3(name):
    """The file has `trained(steps, plan_every=None)` after 36, 40 and 44 steps of 40, and after
    Ctrl-C in the move."""
    saved = torch.load(Path(__file__).with_name("format_3_stages.pt"), weights_only=True)[name]
    model, optimizer = trained(0)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    return model, optimizer, saved["report"]


def test_a_run_of_format_3_goes_on_with_its_fade():
    model, optimizer, _ = default_run_of_format_3("fading")
    base, rates = optimizer._base, []
    base.register_step_pre_hook(lambda *_: rates.append(base.param_groups[0]["lr"]))
    train(model, optimizer, range(36, 40))
    assert rates == pytest.approx([0.01 * left / 8 for left in (4, 3, 2, 1)])


def test_a_run_of_format_3_gets_its_stage():
    model, optimizer, report = default_run_of_format_3("finished")
    weights = weights_of(model)
    optimizer.finish()
    assert torch.equal(weights_of(model), weights)
    assert {name: getattr(optimizer.report(), name) for name in report} == report

    optimizer = default_run_of_format_3("trained on")[1]
    with pytest.warns(UserWarning, match="moved towards val_data before"):
        optimizer.finish()

    with pytest.warns(UserWarning, match="before the leader's last move was complete"):
        model, optimizer, _ = default_run_of_format_3("interrupted")
    before = val_loss(model)
    assert val_loss(train(model, optimizer, [39])) < 0.8 * before
    assert optimizer.report().step == 40


def test_a_default_runs_checkpoint_has_no_dense_controls():
    def size(state):
        torch.save(state, file := io.BytesIO())
        return file.tell()

    model = nn.Sequential(nn.Linear(6, 4096), nn.Linear(4096, 3))
    base = BASES["adamw"](model.parameters())
    optimizer = stackelberg(model, base, plan_every=None, total_steps=10, budget=2)
    train(model, optimizer, 9)
    assert size(optimizer.state_dict()) < 1.05 * size(base.state_dict())
    train(model, optimizer, [9])
    assert size(optimizer.state_dict()) < 1.55 * size(base.state_dict())


def test_a_warm_up_step_without_a_gradient_is_not_taken_for_a_checkpointers():
    model = classifier()
    optimizer = stackelberg(model, torch.optim.AdamW(model.parameters(), 0.0))
    (0 * model(torch.ones(2, 6))).sum().backward()
    optimizer.step()
    assert optimizer.report().step == 1
