"""The leader's move at the terminal time, when no flow is left to undo it."""

import collections
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._algorithms.rules import RULES
from .._game.agent import LEADER, Agent
from .._game.still import StillGame
from .._objective.sandbox import Sandbox
from .._objective.shared import Pooled
from .._objective.weights import rms
from .problem import Problem, Settings, checked_val_loss
from .trust import Evidence, gradient_size, weigh

_STEPS = (0.024, 0.2)  # The range of the largest step, as a share of the weights' size
_TRAVEL = 3.0  # What the steps should add up to, so that a small budget takes longer ones
_MOMENTUM, _MOMENT_MEMORY = 0.9, 0.95
_FLOOR = 0.3  # Under a coordinate's gradient size, as a share of its tensor's
_GAINS = (0.4, 3.0)
_LEAST_TRUST = 0.03
_ITERATIONS, _PASSES = (8, 400), 50


def _sample_batches(problem: Problem, settings: Settings) -> int:
    """How many validation batches a decision may look at."""
    return min(max(_allowance(problem, settings) // 24, 2), 16)


def _allowance(problem: Problem, settings: Settings) -> int:
    """The budget, in gradients of one validation batch."""
    return round(settings.budget * settings.total_steps * problem.draws_per_step)


def _crossing(
    start: Tensor, controls: Iterator[Tensor], is_across: Callable[[Tensor], bool]
) -> tuple[Tensor, Tensor] | tuple[None, None]:
    """Weights just before and just across a boundary. Only controls 1, 2, 4, ... are tried."""
    for done, control in enumerate(controls, start=1):
        if done.bit_count() == 1 and is_across(start + control):
            short, enough = 0.0, 1.0
            for _ in range(5):
                middle = (short + enough) / 2
                across = is_across(start + middle * control)
                short, enough = (short, middle) if across else (middle, enough)
            return start + short * control, start + enough * control
    return None, None


class LastPush:
    """Iterates the leader's update on the still flow, with a new validation batch each time."""

    def __init__(self, problem: Problem, settings: Settings, box: Sandbox, first_draw: int) -> None:
        self.problem, self.settings, self.box, self.first_draw = problem, settings, box, first_draw
        self.leader = Agent(0.0, 0.0, problem.coordinates.mask(LEADER, box.weights))
        self.batches = problem.val.sample(
            first_draw, problem.batch_size, _sample_batches(problem, settings)
        )
        self.sample = problem.val.over(box, self.batches)
        self.probe = problem.val.over(box, self.batches[:2])
        self.draws_per_pass = problem.val.count / problem.val_draw_size

    def trust(self) -> float:
        start, _ = self._calibrated(self.box.theta)
        return weigh(self.problem, self.box, start, self.batches, self.leader.mask).trust

    def as_far_as_supported(self, earlier_trust: float) -> tuple[Tensor, float]:
        """θ(T) without a target: a share of the way to a fit. Also returns that share, the trust.

        The leader's last phase uses up evidence, so the trust from before it counts too.
        """
        start, loss = self._calibrated(self.box.theta)
        evidence = weigh(self.problem, self.box, start, self.batches, self.leader.mask)
        evidence.trust = max(evidence.trust, earlier_trust)
        if evidence.trust < _LEAST_TRUST:
            return start, evidence.trust
        spent = 6 * min(_sample_batches(self.problem, self.settings), self.draws_per_pass)
        affordable = max(_allowance(self.problem, self.settings) - spent, _ITERATIONS[0])
        useful = max(min(_PASSES * self.draws_per_pass, _ITERATIONS[1]), _ITERATIONS[0])
        step = min(max(_TRAVEL / affordable, _STEPS[0]), _STEPS[1])
        reach = self._reach(start, evidence, step, self.probe)
        controls = self._controls(
            start, evidence, round(min(affordable, useful)), reach, self._val_batch
        )
        (control,) = collections.deque(controls, maxlen=1)
        for share in (evidence.trust, evidence.trust / 4):
            if self.sample.value(theta := start.add(control, alpha=share)) < loss:
                return theta, share
        return start, 0.0

    def down_to(self, target: float, whole: Pooled) -> Tensor | None:
        """The first weights on the way that bring the whole of Φ down to `target`, if any do."""
        start = self.box.theta
        evidence = weigh(self.problem, self.box, start, self.batches, self.leader.mask)
        reach = self._reach(start, evidence, _STEPS[0], self.probe)
        controls = self._controls(start, evidence, 128, reach, self._val_batch)
        return _crossing(start, controls, lambda theta: bool(whole.value(theta) <= target))[1]

    def up_to(self, aim: float, whole: Pooled) -> Tensor | None:
        """Give back an overshoot: descend J0 until Φ has risen to `aim`, if that lowers J0."""
        start = self.box.theta
        gradient = self.leader.own(self._train_batch(0).gradient(start))
        evidence = Evidence(0.0, gradient, gradient.square())
        reach = self._reach(start, evidence, _STEPS[0], self._train_batch(1))
        controls = self._controls(start, evidence, 32, reach, self._train_batch)
        theta, _ = _crossing(start, controls, lambda theta: not whole.value(theta) <= aim)
        if theta is None:
            return None
        unseen = map(self._train_batch, range(32, 40))
        change = sum(batch.value(theta) - batch.value(start) for batch in unseen)
        return theta if change < 0 else None

    def _val_batch(self, k: int) -> Pooled:
        val = self.problem.val
        return val.over(self.box, val.draw(self.first_draw + k, self.problem.batch_size))

    def _train_batch(self, k: int) -> Pooled:
        size = self.problem.batch_size
        return self.problem.train_loss(self.box, self.first_draw + k, size, training=False)

    def _calibrated(self, theta: Tensor) -> tuple[Tensor, float]:
        """Scale the output layer by the best factor; also returns the sample's loss there.

        Over- or underconfidence would otherwise pass for strong evidence, and bring on a push
        that lowers the loss but costs accuracy.
        """
        weights = self.box.weights
        trained = set(weights.parameters)
        owners = (
            set(m.parameters(recurse=False)) & trained
            for m in reversed(list(self.box.model.modules()))
        )
        last = next(filter(None, owners))
        radial = self.leader.own(
            weights.flatten(
                piece if p in last else None
                for p, piece in zip(weights.parameters, weights.split(theta), strict=True)
            )
        )

        def loss_at(log_gain: float) -> float:
            loss = float(self.sample.value(theta.add(radial, alpha=math.expm1(log_gain))))
            return loss if math.isfinite(loss) else math.inf

        losses = {0.0: checked_val_loss(self.sample.value(theta))}
        losses |= {x: loss_at(x) for x in (-0.4, 0.4)}
        slope, bend = losses[0.4] - losses[-0.4], losses[0.4] - 2 * losses[0.0] + losses[-0.4]
        if math.isfinite(bend):
            vertex = -0.2 * slope / bend if bend > 0 else -math.copysign(math.inf, slope)
            vertex = min(max(vertex, math.log(_GAINS[0])), math.log(_GAINS[1]))
            losses[vertex] = loss_at(vertex)
        best = min(losses, key=losses.__getitem__)
        return theta.add(radial, alpha=math.expm1(best)), losses[best]

    def _controls(
        self,
        start: Tensor,
        evidence: Evidence,
        iterations: int,
        reach: list[float],
        batch: Callable[[int], Pooled],
    ) -> Iterator[Tensor]:
        """The leader's control after each iteration.

        Momentum accelerates the update, and its stiffness follows each coordinate's gradient size.
        """
        rule, problem, sizes = RULES[self.settings.algorithm], self.problem, self.box.weights.sizes
        control = torch.zeros_like(start)
        # Tensor by tensor, which keeps the temporaries small.
        vectors = (control, evidence.gradient.zero_(), evidence.moment)
        pieces = list(zip(reach, *(vector.split(sizes) for vector in vectors), strict=True))
        for k in range(iterations):
            game = StillGame(start, self.leader, batch(k))
            (gradient,) = game.gradient(game.forward({LEADER: control[None]}), LEADER)
            if math.isfinite(problem.agreed(gradient.dot(gradient))):
                easing = min(1.0, 2 * (1 - k / iterations))
                for g, (most, u, direction, moment) in zip(
                    gradient.split(sizes), pieces, strict=True
                ):
                    direction.lerp_(g, max(1 - _MOMENTUM, 4 / iterations))
                    moment.lerp_(g.square_(), max(1 - _MOMENT_MEMORY, 1 / (k + 1)))
                    stiffness = gradient_size(moment, _FLOOR).div_(most * easing)
                    u.copy_(rule(self.leader, u, direction, stiffness))
            del game, gradient
            yield control

    def _reach(self, start: Tensor, evidence: Evidence, step: float, probe: Pooled) -> list[float]:
        """How far one iteration may move the weights of each tensor, by backtracking."""
        sizes = self.box.weights.sizes
        typical = float(rms(start)) or 1.0
        scales = torch.stack([rms(piece) for piece in start.split(sizes)]).clamp(min=typical / 10)
        reach = (step * (typical * scales).sqrt()).tolist()
        move = evidence.gradient.clone()
        for piece, moment, most in zip(
            move.split(sizes), evidence.moment.split(sizes), reach, strict=True
        ):
            piece.div_(gradient_size(moment, _FLOOR)).mul_(most)
        loss, share = probe.value(start), 1.0
        while share > 1e-3 and not probe.value(start.sub(move, alpha=share / 4)) < loss:
            share /= 3
        return [share * most for most in reach]
