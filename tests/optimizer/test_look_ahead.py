"""The look-ahead, against the closed form of a linear-quadratic game over its window."""

import gc
import io
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

from torch_stackelberg import StackelbergOptimizer
from torch_stackelberg._optimizer.window import Window

from ..problems import ALGORITHMS, assert_same, weights_of
from ..processes import on_ranks
from ..quadratic import Point, Quadratic, quadratic_loss

GAME, RATE, DECAY, WINDOW, SLICES = Quadratic.random(), 0.05, 0.2, 12, 4
TARGET = 0.7  # The start misses it, so that the leader never lowers the learning rate for its sake.


class Run:
    """SGD on the quadratic game. The first plan comes after one step."""

    def __init__(self, algorithm="intermediate", game=GAME, loss=quadratic_loss, **options):
        self.game, self.model = game, Point(game.start)
        given = {"lr": RATE, "target": TARGET, "alpha": DECAY, "algorithm": algorithm}
        given |= {"slices": SLICES, "plan_every": WINDOW, "batch_loss": loss}
        given |= {"process_group": dist.group.WORLD if dist.is_initialized() else None}
        self.optimizer = StackelbergOptimizer(self.model, *game.data, **given | options)

    @property
    def theta(self):
        return weights_of(self.model).numpy()

    def rows(self, role):
        return self.optimizer.state[self.model.theta][f"{role}_control"].detach().numpy()

    def step(self, count=1):
        for _ in range(count):
            self.optimizer.zero_grad()
            quadratic_loss(self.model, self.game.data[0][0]).backward()
            self.optimizer.step()
        return self


def closed_form(start, multiplier, leads=None, window=WINDOW, slices=SLICES):
    """Each agent's rows at the Nash point of the window from `start`.

    A row is minus the mean over its slice of the agent's costate, which shrinks by I − h H with
    each step back from the end. There it is λ∇Φ(θ) for the leader, and α/β θ for the follower.
    """
    eye, owners = np.eye(4), np.arange(window) * slices // window
    own1, own2 = (eye, eye) if leads is None else (eye * leads, eye * ~leads)
    shrink = eye - RATE * GAME.train_hessian
    back = np.array([np.linalg.matrix_power(shrink, window - 1 - j) for j in range(window)])
    means = np.array([back[owners == k].mean(0) for k in range(slices)])
    reach1, reach2 = (RATE * (back @ own @ means[owners]).sum(0) for own in (own1, own2))
    free = GAME.train_centre + back[0] @ shrink @ (start - GAME.train_centre)
    bend = multiplier * GAME.val_hessian
    end = np.linalg.solve(
        eye + reach1 @ bend + DECAY * reach2, free + reach1 @ bend @ GAME.val_centre
    )
    return {
        "leader": -own1 @ means @ bend @ (end - GAME.val_centre),
        "follower": -DECAY * own2 @ means @ end,
    }


def errors_when_settled(algorithm, leads=None, window=WINDOW, slices=SLICES):
    leader = None if leads is None else {"theta": torch.tensor(leads)}
    run = Run(algorithm, leader=leader, plan_every=window, slices=slices, total_steps=400)
    start = run.step(1 + 130 // window * window).theta
    multiplier = run.step().optimizer.report().multiplier
    expected = closed_form(start, multiplier, leads, window, slices)
    assert np.linalg.norm(expected["leader"][0]) < 0.9 * np.linalg.norm(expected["leader"][-1])
    errors = [np.linalg.norm(run.rows(r) - u) / np.linalg.norm(u) for r, u in expected.items()]
    return max(errors), run.rows("leader").tolist()


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        *((algorithm, {}) for algorithm in ALGORITHMS),
        ("augmented", {"leads": ~GAME.leads}),
        ("intermediate", {"leads": ~GAME.leads, "window": 10}),
        ("intermediate", {"slices": 2}),
    ],
)
def test_the_rows_approach_the_closed_form_of_the_window(algorithm, options):
    assert errors_when_settled(algorithm, **options)[0] < 0.05


def gradients_in_a_look_ahead():
    calls = []

    def loss(model, batch):
        calls.append(torch.is_grad_enabled() and model.training)
        return quadratic_loss(model, batch)

    run = Run(loss=loss, plan_every=16).step(17)
    calls.clear()
    run.step()
    return sum(calls)


def on_a_rank(rank):
    return [errors_when_settled(algorithm) for algorithm in ALGORITHMS], gradients_in_a_look_ahead()


def test_two_ranks_approach_it_too_and_each_takes_half_of_the_gradients(tmp_path):
    (first, share), (second, other_share) = on_ranks(2, tmp_path, on_a_rank)
    assert first == second
    assert max(error for error, _ in first) < 0.05
    assert 2.5 * 16 < share <= other_share < 0.55 * gradients_in_a_look_ahead()


def test_each_row_is_in_force_for_the_steps_of_its_slice():
    run = Run(plan_every=10).step(41)
    for row in np.arange(10) * SLICES // 10:
        before = run.theta
        drift = (run.step().theta - before) / RATE + GAME.train_hessian @ (
            before - GAME.train_centre
        )
        np.testing.assert_allclose(drift, run.rows("leader")[row] + run.rows("follower")[row])
        assert len(np.unique(run.rows("leader"), axis=0)) == SLICES


def steps_with_rows(run, steps):
    """For each of so many steps, whether the leader's and the follower's rows differ by slice."""
    runs = (run.step() for _ in range(steps))
    return np.array([[np.ptp(x.rows(r), 0).any() for r in ("leader", "follower")] for x in runs])


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_both_agents_play_in_every_look_ahead_while_a_limit_binds(algorithm):
    assert steps_with_rows(Run(algorithm, plan_every=7).step(36), 40).all()


def test_a_window_that_cost_shortens_is_followed_by_the_plain_controls():
    run = Run(plan_every=50).step(51)
    assert steps_with_rows(run, 50).tolist() == [[step < 32] * 2 for step in range(50)]
    np.testing.assert_allclose(run.rows("follower")[0], -DECAY * run.theta)
    assert run.rows("leader").any()


def test_a_window_shrinks_where_the_base_is_stable_only_by_its_momentum():
    """h/(1 − μ) times the largest curvature is 5, so that a step takes 3 Euler steps."""
    rate = 0.5 / np.linalg.eigvalsh(GAME.train_hessian)[-1]
    run = Run()
    base = torch.optim.SGD(run.model.parameters(), rate, momentum=0.9)
    run.optimizer = StackelbergOptimizer(
        run.model, *GAME.data, batch_loss=quadratic_loss, base=base, leader=[], alpha=DECAY,
        slices=2, plan_every=12,
    )  # fmt: skip
    planned = steps_with_rows(run.step(61), 60)[:, 1].reshape(5, 12)
    assert planned[:, :3].all()
    assert 3 <= planned.sum(1).mean() < 9


def test_a_window_shrinks_where_noise_would_mislead_a_strong_leader():
    def loss(model, batch):
        return quadratic_loss(model, batch) + noise * torch.randn(4).double() @ model.theta

    shares = []
    for noise in (0.0, 3.0):  # noqa: B007
        run = Run("augmented", loss=loss, target=0.2, total_steps=200).step(97)
        shares.append(steps_with_rows(run, 36)[:, 0].mean())
    assert shares[0] == 1 > 0.8 > shares[1]


def test_the_boundary_values_survive_a_checkpoint():
    run, file = Run().step(40), io.BytesIO()
    torch.save([run.model.state_dict(), run.optimizer.state_dict()], file)
    file.seek(0)
    weights, state = torch.load(file, weights_only=True)
    resumed = Run()
    resumed.model.load_state_dict(weights)
    resumed.optimizer.load_state_dict(state)
    assert_same(resumed.step(30).optimizer.state_dict(), run.step(30).optimizer.state_dict())


def with_room_for(copies):
    room = copies * len(GAME.start) * 8
    return mock.patch("torch_stackelberg._optimizer.look_ahead.free_bytes", return_value=room)


def test_a_look_ahead_that_cannot_fit_is_refused_at_the_start():
    with with_room_for(10):
        with pytest.raises(MemoryError, match=r"16 copies .* leave out plan_every"):
            Run(slices=2)
        assert Run("augmented", plan_every=None).step().optimizer.report().step == 1


def test_with_little_memory_the_window_is_shorter_and_the_leader_plays_alone():
    with with_room_for(18):
        run = Run(slices=2)
    assert steps_with_rows(run.step(37), 12).tolist() == [[k < 6, False] for k in range(12)]


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_its_memory_is_freed_without_the_garbage_collector(algorithm):
    run, windows = Run(algorithm, plan_every=2, target=0.0), []

    def window(*arguments):
        windows.append(weakref.ref(made := Window(*arguments)))
        return made

    gc.disable()
    try:
        with mock.patch("torch_stackelberg._optimizer.look_ahead.Window", window):
            run.step(6)
        assert [reference() for reference in windows] == [None] * 3
    finally:
        gc.enable()
