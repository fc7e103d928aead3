"""The many ways in which a run ends."""

import copy
import math
import warnings

import pytest
import torch
import torch.nn.functional as F

from torch_stackelberg import steer

from ..problems import (
    BASES,
    TEST,
    TRAIN,
    VAL,
    assert_same,
    backward,
    blobs,
    classifier,
    stackelberg,
    train,
    val_loss,
    weights_of,
)


@pytest.mark.parametrize("total_steps", [None, 1000])
def test_finish_ends_a_run_early_and_only_once(total_steps):
    model = classifier()
    optimizer = stackelberg(model, total_steps=total_steps)
    before = val_loss(train(model, optimizer, 30))
    optimizer.finish()
    finished = weights_of(model)
    optimizer.finish()
    assert val_loss(model) < 0.9 * before
    assert torch.equal(weights_of(model), finished)


def test_the_move_is_the_leaders_control():
    model = classifier()
    optimizer = stackelberg(model, total_steps=None, leader="2.*")
    before = {p: p.detach().clone() for p in train(model, optimizer, 30).parameters()}
    optimizer.finish()
    assert 0 < optimizer.report().trust <= 1
    for name, p in model.named_parameters():
        move = p.detach() - before[p]
        assert move.any() == name.startswith("2.")
        torch.testing.assert_close(optimizer.state[p]["leader_control"][0], move)


def test_finish_steers_a_restored_best_epoch():
    model = classifier()
    optimizer = stackelberg(model)
    best = copy.deepcopy(train(model, optimizer, 25).state_dict())
    train(model, optimizer, range(25, 40))
    model.load_state_dict(best)
    before = val_loss(model, TEST)
    optimizer.finish()
    assert val_loss(model, TEST) < 0.8 * before


def test_averaged_weights_are_steered():
    model = classifier()
    optimizer, average = stackelberg(model), torch.optim.swa_utils.AveragedModel(model)
    for step in range(40):
        average.update_parameters(train(model, optimizer, [step]))
    before = val_loss(average, TEST)
    steer(average, VAL, loss_fn=F.cross_entropy)
    assert val_loss(average, TEST) < 0.8 * before


class Fragile:
    """A loss that fails in a backward pass, once it has been allowed so many."""

    def __init__(self, fault):
        self.fault, self.allowed, self.fits = fault, math.inf, 0

    def __call__(self, model, batch):
        self.allowed -= torch.is_grad_enabled()
        if self.allowed < 0 and len(batch[1]) > self.fits:
            raise self.fault
        return F.cross_entropy(model(batch[0]), batch[1])


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("options", [{}, {"target": 0.2}])
def test_an_interrupted_move_loses_nothing_and_can_be_made_again(fault, options):
    loss, model = Fragile(fault), classifier(noisy=True)
    optimizer = stackelberg(model, batch_loss=loss, total_steps=None, **options)
    twin, undisturbed = copy.deepcopy((train(model, optimizer, 20), optimizer))
    loss.allowed = 3
    with pytest.raises(fault):
        optimizer.finish()
    assert_same(
        [model.state_dict(), optimizer.state_dict()], [twin.state_dict(), undisturbed.state_dict()]
    )
    loss.allowed, before = math.inf, val_loss(model)
    optimizer.finish()
    undisturbed.finish()
    assert_same(model.state_dict(), twin.state_dict())
    assert val_loss(model) < 0.9 * before


def test_memory_that_runs_out_in_the_last_step_leaves_the_bases_weights():
    loss, model = Fragile(torch.OutOfMemoryError), classifier()
    optimizer = stackelberg(model, batch_loss=loss, plan_every=None)
    train(model, optimizer, 39)
    loss.allowed, before = 5, weights_of(model)
    with pytest.warns(RuntimeWarning, match="ran out of memory"):
        train(model, optimizer, [39])
    assert 0 < (weights_of(model) - before).abs().max() < 0.01
    loss.allowed = math.inf
    optimizer.finish()
    assert optimizer.report().trust > 0


@pytest.mark.filterwarnings("ignore:A plan ran out of memory")
@pytest.mark.parametrize("target", [None, 0.6])
def test_passes_shrink_until_they_fit(target):
    loss, model = Fragile(torch.OutOfMemoryError), classifier()
    optimizer = stackelberg(model, batch_loss=loss, target=target)
    train(model, optimizer, 5)
    loss.allowed, loss.fits = -1, 10
    assert val_loss(train(model, optimizer, range(5, 40))) <= 0.6 + 1e-6


def resumed(saved, noisy=False, **options):
    model = classifier(noisy)
    optimizer = stackelberg(model, **options)
    model.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    return model, optimizer


def saved_in_the_move(save, noisy=False, **options):
    """A whole run, and what `save` returned in some passes of its move, as a signal's handler."""
    saved, calls = [], []

    def loss(outputs, y):
        if optimizer and optimizer.report().step == 39 and is_last:
            calls.append(None)
            saved.extend([save(model, optimizer)] if len(calls) in (20, 45, 70) else [])
        return F.cross_entropy(outputs, y)

    model, optimizer, is_last = classifier(noisy), None, False
    optimizer = stackelberg(model, loss_fn=loss, **options)
    train(model, optimizer, 39)
    is_last = True
    train(model, optimizer, [39])
    assert len(saved) == 3
    return model, optimizer.report(), saved


@pytest.mark.parametrize("noisy", [False, True])
def test_a_checkpoint_from_inside_the_move_resumes_to_the_same_end(noisy):
    model, report, saved = saved_in_the_move(
        lambda *parts: copy.deepcopy([part.state_dict() for part in parts]), noisy
    )
    for checkpoint in saved:
        with pytest.warns(UserWarning, match="before the leader's last move was complete"):
            twin, optimizer = resumed(checkpoint, noisy)
        assert "not complete" in str(optimizer.report())
        optimizer.finish()
        assert_same(twin.state_dict(), model.state_dict())
        assert optimizer.report() == report


@pytest.mark.filterwarnings("ignore:This state was saved before")
def test_a_folds_weights_that_were_saved_by_hand_give_no_held_out_loss():
    def save(model, optimizer):
        return copy.deepcopy([dict(model.named_parameters()), optimizer.state_dict()])

    _, optimizer = resumed(saved_in_the_move(save)[2][-1])
    with pytest.warns(UserWarning, match="moved towards val_data before"):
        optimizer.finish()
    assert math.isnan(optimizer.report().held_out_loss)


@pytest.mark.filterwarnings("ignore:This state was saved before")
def test_after_ctrl_c_in_the_move_the_repeated_last_step_only_makes_the_move():
    whole, loss, model = classifier(), Fragile(KeyboardInterrupt), classifier()
    train(whole, stackelberg(whole), 40)
    optimizer = stackelberg(model, batch_loss=loss)
    train(model, optimizer, 39)
    loss.allowed = 9
    with pytest.raises(KeyboardInterrupt):
        train(model, optimizer, [39])
    twin, optimizer = resumed([model.state_dict(), optimizer.state_dict()])
    train(twin, optimizer, range(optimizer.report().step, 40))
    assert_same(twin.state_dict(), whole.state_dict())
    assert optimizer.report().step == 40


def test_steps_beyond_the_total_warn_once_and_void_the_report():
    model = classifier()
    optimizer = stackelberg(model)
    train(model, optimizer, 39)
    unmoved = optimizer.report().val_loss
    assert val_loss(train(model, optimizer, [39])) < 0.9 * unmoved
    with pytest.warns(UserWarning, match="gone past total_steps=40") as warned:
        train(model, optimizer, range(40, 48))
    report = optimizer.report()
    assert len(warned) == 1
    assert (report.step, report.trust, report.held_out_loss) == (48, None, None)
    assert report.val_loss == unmoved
    assert "finished at step 40, but has gone on to step 48" in str(report)
    with pytest.warns(UserWarning, match="moved towards val_data before"):
        optimizer.finish()
    assert optimizer.report().held_out_loss is None


def test_a_run_that_stops_short_says_so():
    model = classifier()
    optimizer = stackelberg(model)
    train(model, optimizer, 30)
    assert "not finished: it is at step 30 of 40" in str(optimizer.report())
    optimizer.finish()
    assert "finished at step 30 of 40" in str(optimizer.report())


def test_a_move_before_the_end_is_taken_back_when_training_goes_on():
    whole, model = classifier(), classifier()
    train(whole, undisturbed := stackelberg(whole), 40)
    optimizer = stackelberg(model)
    backward(train(model, optimizer, 20), optimizer, 20)
    optimizer.finish()
    with pytest.warns(UserWarning, match="taken its move back"):
        optimizer.step()
    train(model, optimizer, range(21, 40))
    torch.testing.assert_close(weights_of(model), weights_of(whole), atol=2e-3, rtol=0)
    honest = undisturbed.report().held_out_loss
    assert optimizer.report().held_out_loss == pytest.approx(honest, rel=0.01)


def test_the_second_of_two_wrapped_optimizers_claims_no_held_out_loss():
    model = classifier()
    both = [stackelberg(model, BASES["adamw"](model[k].parameters())) for k in (0, 2)]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        for step in range(40):
            backward(model, model, step)
            for optimizer in both:
                optimizer.step()
    assert ["wrap only one" in str(warning.message) for warning in warned] == [True]
    assert both[0].report().held_out_loss > 0.8 * val_loss(model, TEST)
    assert math.isnan(both[1].report().held_out_loss)


def test_steering_again_towards_the_same_set_claims_no_held_out_loss():
    model = classifier()
    train(model, stackelberg(model), 40)
    with pytest.warns(UserWarning, match="moved towards val_data before"):
        again = steer(model, VAL, loss_fn=F.cross_entropy, max_gradients=40)
    assert math.isnan(again.held_out_loss)
    assert "Use a test set" in str(again)
    other = steer(model, blobs(90, 7), loss_fn=F.cross_entropy, max_gradients=40)
    assert other.held_out_loss == pytest.approx(val_loss(model, TEST), abs=0.15)


def test_slightly_different_weights_of_16_bits_are_not_taken_for_the_final_ones():
    model = classifier().bfloat16()
    sets = {"train": (TRAIN[0].bfloat16(), TRAIN[1]), "val": (VAL[0].bfloat16(), VAL[1])}
    optimizer = stackelberg(model, budget=1, **sets)
    train(model, optimizer, 40)
    model[0].weight.data[0, 0] += 0.05
    with pytest.warns(UserWarning, match="given other weights"):
        assert optimizer.report().trust is None


def test_without_a_leader_a_late_nan_does_not_raise_in_the_last_step():
    model, trusted = classifier(), (VAL[0].clone(), VAL[1])
    optimizer = stackelberg(model, val=trusted, leader=[])
    train(model, optimizer, 39)
    trusted[0][5] = math.nan
    with pytest.warns(UserWarning, match="loss on val_data is nan"):
        train(model, optimizer, [39])
    assert math.isfinite(optimizer.report().val_loss)
