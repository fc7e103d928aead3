"""Mixed precision and compilation. The tests marked `device` run on a GPU if there is one."""

import copy
import itertools

import pytest
import torch
import torch.nn.functional as F

from ..problems import (
    TRAIN,
    VAL,
    assert_same,
    backward,
    batch_at,
    classifier,
    fitted,
    loader,
    stackelberg,
    train,
    val_loss,
    weights_of,
)

DEVICE = (
    "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
)


def scaled_run(model, optimizer, scaler, steps, factor=1.0):
    for step in range(steps):
        x, y = (tensor.to(DEVICE) for tensor in batch_at(step))
        optimizer.zero_grad()
        with torch.autocast(DEVICE, torch.float16):
            loss = factor * F.cross_entropy(model(x), y)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()


@pytest.mark.device
@pytest.mark.parametrize(
    "options", [{}, {"target": 0.55}, {"algorithm": "intermediate"}, {"max_rise": 0.5}], ids=str
)
def test_a_run_on_the_device_reads_data_from_the_cpu_and_resumes_there(options):
    model = classifier(noisy=True).to(DEVICE)
    optimizer = stackelberg(model, plan_every=None, **options)
    fitted(model, [tensor.to(DEVICE) for tensor in TRAIN], 40, optimizer=optimizer)
    twin = copy.deepcopy(model).cpu()
    assert optimizer.report().val_loss == pytest.approx(val_loss(twin), rel=5e-3)
    assert val_loss(twin) < (0.9 if "max_rise" in options else 0.6)
    resumed = stackelberg(twin, plan_every=None, **options)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.report() == optimizer.report()


@pytest.mark.device
@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("target", [None, 0.6])
def test_steps_that_a_gradient_scaler_skips_are_counted(fused, target):
    model, scaler = classifier().to(DEVICE), torch.amp.GradScaler(DEVICE, 2.0**24)
    optimizer = stackelberg(
        model, torch.optim.AdamW(model.parameters(), 0.01, fused=fused), target=target
    )
    assert optimizer._step_supports_amp_scaling == fused
    scaled_run(model, optimizer, scaler, 40)
    assert scaler.get_scale() < 2.0**21
    assert optimizer.report().step == 40
    assert val_loss(model.cpu()) <= 0.601


@pytest.mark.device
def test_a_tiny_gradient_survives_float16():
    def loss(model, batch):
        return 1e-6 * F.cross_entropy(model(batch[0]), batch[1])

    model, val = classifier().to(DEVICE), [tensor[:32].to(DEVICE) for tensor in VAL]
    base = torch.optim.SGD(model.parameters(), 0.0)
    optimizer = stackelberg(
        model, base, val=tuple(val), batch_loss=loss, target=1e-8, plan_every=None
    )
    scaled_run(model, optimizer, torch.amp.GradScaler(DEVICE, 2.0**24), 30, 1e-6)
    expected = torch.autograd.grad(-loss(model, val), model[0].weight)[0].flatten()
    found = optimizer.state[model[0].weight]["leader_control"][0].flatten()
    assert (found / found.norm() - expected / expected.norm()).norm() < 0.01


@pytest.mark.device
def test_the_look_ahead_is_right_under_bfloat16_autocast():
    def bend(dtype):
        model = classifier().to(DEVICE)
        base = torch.optim.SGD(model.parameters(), 0.3)
        optimizer = stackelberg(model, base, leader=[], alpha=1e-3, slices=1, plan_every=6)
        with torch.autocast(DEVICE, torch.bfloat16, enabled=dtype is not None):
            F.cross_entropy(model(TRAIN[0].to(DEVICE)), TRAIN[1].to(DEVICE)).backward()
        optimizer.zero_grad()
        optimizer.step()  # Without gradients, so that both runs plan at the same weights
        optimizer.step()
        controls = [optimizer.state[p]["follower_control"].flatten() for p in model.parameters()]
        return torch.cat(controls) / 1e-3 + weights_of(model)

    assert 0 < (bend(torch.bfloat16) - bend(None)).norm() < 0.3 * bend(None).norm()


def test_another_default_device_does_not_matter():
    model, twin = classifier(), classifier()
    with torch.device("meta"):
        optimizer = stackelberg(model, train=TRAIN, val=VAL, base="sgd")
        fitted(model, steps=40, optimizer=optimizer)
    fitted(twin, steps=40, optimizer=stackelberg(twin, train=TRAIN, val=VAL, base="sgd"))
    assert_same(weights_of(model), weights_of(twin))


def test_a_compiled_model_and_a_compiled_step_train_like_eager_ones():
    eager, model = classifier(), classifier()
    train(eager, stackelberg(eager, leader="2"), 40)
    compiled = torch.compile(model, backend="aot_eager")
    optimizer = stackelberg(compiled, leader="2")
    step = torch.compile(lambda: optimizer.step(), backend="aot_eager")
    for k in range(40):
        backward(compiled, optimizer, k)
        step()
    torch.testing.assert_close(weights_of(model), weights_of(eager), atol=1e-4, rtol=0)


def test_bfloat16_autocast_around_the_whole_step():
    model = classifier()
    optimizer = stackelberg(model, target=0.6)
    for step in range(40):
        with torch.autocast("cpu", torch.bfloat16):
            train(model, optimizer, [step])
    assert 0.5 < val_loss(model) <= 0.6 + 1e-6


def test_autocast_inside_the_loss_sees_the_planned_weights():
    def loss(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return F.cross_entropy(model(batch[0]), batch[1])

    plain, mixed = classifier(), classifier()
    train(plain, stackelberg(plain), 40)
    train(mixed, stackelberg(mixed, batch_loss=loss), 40)
    assert val_loss(mixed) == pytest.approx(val_loss(plain), abs=0.05)


def test_a_model_that_runs_only_under_autocast():
    model = classifier()
    model[0].bfloat16().requires_grad_(False)
    optimizer = stackelberg(model, torch.optim.AdamW(model[2].parameters(), 0.01), total_steps=3)
    with torch.autocast("cpu", torch.bfloat16):
        fitted(model, steps=3, optimizer=optimizer)
    assert optimizer.report().trust > 0.5


def test_kernels_that_differ_in_their_last_bits_do_not_change_how_a_batch_loss_is_measured():
    calls, x = itertools.count(), torch.randn(128, 6)
    data = x, x + torch.randn(128, 6)

    def contrastive(model, batch):
        scores = model(batch[0]) @ model(batch[1]).T
        return F.cross_entropy(scores, torch.arange(len(scores))) * (1 + 2e-7 * (next(calls) % 3))

    model, options = classifier(), {"batch_loss": contrastive, "leader": []}
    optimizer = stackelberg(model, train=loader(data, 8), val=loader(data, 64), **options)
    optimizer.finish()
    expected = sum(contrastive(model, batch).item() for batch in loader(data, 64)) / 2
    assert optimizer.report().val_loss == pytest.approx(expected, rel=1e-4)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_look_ahead_works_once_tf32_is_switched_off_by_the_new_setting(monkeypatch):
    monkeypatch.setattr(torch.backends, "fp32_precision", "ieee")
    optimizer = stackelberg(model := classifier(), leader=[], alpha=0.1, plan_every=6)
    first, second = (
        train(model, optimizer, 3) and optimizer.state[model[0].weight]["follower_control"]
    )
    assert not torch.equal(first, second)
