"""The optimizer and `steer` on a model that FSDP2 has sharded, on real ranks."""

import io

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torch_stackelberg import solve, steer

from ..problems import (
    TEST,
    TRAIN,
    VAL,
    assert_same,
    blobs,
    classifier,
    fitted,
    stackelberg,
    val_loss,
)
from ..processes import on_ranks
from .test_replicas import train_share

pytestmark = pytest.mark.skipif(torch.__version__ < "2.7", reason="its FSDP2 does not run on CPUs")


def sharded(model):
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    for module in (model[0], model):
        fully_shard(module, mesh=mesh)
    return model


def gathered(model, noisy=False):
    twin = classifier(noisy)
    state = model.state_dict().items()
    twin.load_state_dict({k: x.full_tensor() if hasattr(x, "full_tensor") else x for k, x in state})
    return twin


def whole_runs(rank):
    results = {}
    uneven = tuple(x[:70] if rank else x[70:] for x in VAL)
    for name, options in {
        "move": {},
        "masked": {"leader": {"4.*": True, "0.weight": torch.eye(16, 6) == 0}},
        "target": {"target": 0.55, "val": uneven},
    }.items():
        model = sharded(classifier(noisy=True))
        optimizer = stackelberg(model, plan_every=None, total_steps=30, budget=2, **options)
        train_share(model, optimizer, range(30))
        control = optimizer.state[model[0].weight]["leader_control"]
        shapes = control.shape, control.to_local().shape
        results[name] = optimizer.report().val_loss, gathered(model, True).state_dict(), shapes
    return results


def test_the_leader_steers_shards_and_holds_only_its_own(tmp_path):
    results = on_ranks(2, tmp_path, whole_runs)
    for name, (reported, state, shapes) in results[0].items():
        model = classifier(noisy=True)
        model.load_state_dict(state)
        assert reported == results[1][name][0] == pytest.approx(val_loss(model), rel=1e-4)
        assert reported <= 0.55
        assert shapes == ((2, 16, 6), (2, 8, 6))


def steer_and_limit(rank):
    model = sharded(fitted(classifier()))
    report = steer(model, blobs(300, 2), loss_fn=F.cross_entropy, max_gradients=80)
    knowing = fitted(classifier(), TEST)
    start = val_loss(knowing, TEST)
    optimizer = stackelberg(sharded(knowing), val=blobs(2400, 2), max_rise=0.1, plan_every=None)
    train_share(knowing, optimizer, range(40))
    return report.trust, val_loss(gathered(model), TEST), val_loss(gathered(knowing), TEST) - start


def test_steer_is_level_with_one_process_and_max_rise_holds(tmp_path):
    model = fitted(classifier())
    steer(model, blobs(300, 2), loss_fn=F.cross_entropy, max_gradients=80)
    (trust, loss, rise), other = on_ranks(2, tmp_path, steer_and_limit)
    assert (trust, loss, rise) == other
    assert loss == pytest.approx(val_loss(model, TEST), rel=0.15)
    assert 0.02 < rise < 0.14


def with_a_class_absent(rank):
    model, rows = sharded(fitted(classifier(), blobs(600, 1))), VAL[1] < 2
    trusted = VAL[0][rows] + 1, VAL[1][rows]
    report = steer(model, trusted, loss_fn=F.multi_margin_loss, train_data=TRAIN, max_gradients=20)
    return str(report), gathered(model).state_dict()


def test_a_loss_by_hand_shows_its_absent_class_on_shards(tmp_path):
    first, second = on_ranks(2, tmp_path, with_a_class_absent)
    assert first[0] == second[0]
    assert "No trusted example has class 2." in first[0]
    assert_same(first[1], second[1])


def save_or_resume(rank, folder, goal):
    def state_of():
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    model = sharded(classifier())
    optimizer = stackelberg(model, plan_every=None, **goal)
    if dist.get_world_size() == 2:
        train_share(model, optimizer, range(25))
        dcp.save(state_of(), checkpoint_id=folder)
    else:
        dcp.load(state := state_of(), checkpoint_id=folder)
        set_state_dict(
            model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
        )
    entry = optimizer.state_dict()["state"][0]
    tensors = {**entry.pop("base"), **entry}
    tensors = {k: x.full_tensor().clone() for k, x in tensors.items() if k != "step"}
    saved = tensors, optimizer.report().history
    train_share(model, optimizer, range(25, 40))
    return saved, optimizer.report().target_met


@pytest.mark.parametrize("goal", [{"target": 0.55}, {"max_rise": 0.5}], ids=str)
def test_a_distributed_checkpoint_of_two_ranks_resumes_on_one(tmp_path, goal):
    (saved, _), _ = on_ranks(2, tmp_path, save_or_resume, tmp_path / "saved", goal)
    ((loaded, is_met),) = on_ranks(1, tmp_path, save_or_resume, tmp_path / "saved", goal)
    assert_same(loaded, saved)
    assert saved[0]["leader_control" if "target" in goal else "origin"].any()
    assert is_met


def through_a_full_state_dict(rank):
    """Rank 0 alone holds it, as under Trainer, or else every rank does."""
    results = []
    for wrap, broadcast, options in (
        (sharded, True, {"max_rise": 0.5}),
        (sharded, False, {"target": 0.55}),
        (nn.parallel.DistributedDataParallel, True, {"algorithm": "intermediate", "plan_every": 6}),
    ):
        how = StateDictOptions(True, cpu_offload=broadcast, broadcast_from_rank0=broadcast)
        model, twin = (wrap(classifier()) for _ in range(2))
        optimizer, resumed = (stackelberg(x, budget=1, **options) for x in (model, twin))
        train_share(model, optimizer, range(20))
        torch.save(get_optimizer_state_dict(model, optimizer, options=how), file := io.BytesIO())
        saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        twin.load_state_dict(model.state_dict())
        set_optimizer_state_dict(twin, resumed, saved, options=how)
        train_share(model, optimizer, range(20, 40))
        train_share(twin, resumed, range(20, 40))
        ends = (gathered(getattr(x, "module", x)).state_dict() for x in (model, twin))
        results.append(list(ends))
    return results


def test_a_full_state_dict_resumes_bit_for_bit(tmp_path):
    first, second = on_ranks(2, tmp_path, through_a_full_state_dict)
    assert_same(first, second)
    for whole, resumed in first:
        assert_same(resumed, whole)


def refusals(rank):
    with pytest.raises(ValueError, match="need all the weights on each rank"):
        stackelberg(sharded(classifier()), algorithm="intermediate")
    with pytest.raises(TypeError, match="solve needs all the weights"):
        solve(sharded(classifier()), TRAIN, VAL, loss_fn=F.cross_entropy)
    with pytest.raises(TypeError, match="Apply fully_shard to the whole model"):
        stackelberg(nn.Sequential(sharded(classifier()), nn.Linear(3, 3)), plan_every=None)
    return True


def test_what_needs_all_the_weights_is_refused(tmp_path):
    assert on_ranks(2, tmp_path, refusals) == [True, True]
