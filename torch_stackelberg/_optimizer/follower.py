"""The follower, which keeps the weights small where the training loss does not determine them."""

import math

from .._game.agent import FOLLOWER
from .._model.module_state import Mode
from .._model.parameters import Parameters
from .._objective.training import TrainingLoss
from .._objective.validation import ValidationLoss
from .base import keeps_other_weights, largest_rate, parameter_indices, trainable
from .controls import ControlState
from .progress import Progress
from .settings import Settings

# By default, weights that the data no longer supports are forgotten in about this many epochs.
_EPOCHS = 10
_LEAST_STEPS = 150  # Any quicker, and the decay competes with learning itself.
_FAINT_ALPHA, _FAINT_LOSS = 0.01, 0.01  # Otherwise α is this, or what takes this share in a run.
_ENOUGH_EXAMPLES = 2048  # The running estimate of Φ forgets a draw after about so many more,
_STALE_STEPS = 100  # or after so many steps.


class Follower:
    """Where J0 is flat, its best control is u2 = −(α/β) θ. This class chooses α/β."""

    def __init__(
        self,
        train: TrainingLoss,
        trusted: ValidationLoss | None,
        controls: ControlState,
        settings: Settings,
    ) -> None:
        self._train, self._trusted, self._settings = train, trusted, settings
        self._base, self._coordinates = controls.base, controls.coordinates

    def plan(self, progress: Progress, elapsed: int, is_short_of_memory: bool) -> None:
        """Set `progress.follower.decays`. If memory is short, it leaves the training set alone."""
        base, val_loss = self._base, self._note_val_loss(progress, elapsed)
        parameters = self._coordinates.select(FOLLOWER, trainable(base), self._train.ranks)
        progress.follower.peak_rate = max(progress.follower.peak_rate, largest_rate(base))
        progress.follower.decays, progress.follower.is_open_loop, progress.follower.effort = (
            [],
            False,
            0.0,
        )
        if (
            self._settings.alpha == 0
            or not parameters.parameters
            or not progress.follower.peak_rate
        ):
            return
        norms = parameters.norms(parameters.tensors).tolist()
        decays = self._decays(progress, parameters, norms, None if is_short_of_memory else val_loss)
        by_parameter = dict(zip(parameters.parameters, decays, strict=True))
        progress.follower.decays = [by_parameter.get(p, 0.0) for p in parameter_indices(base)]
        progress.follower.effort = math.hypot(*(d * n for d, n in zip(decays, norms, strict=True)))

    def _decays(
        self, progress: Progress, parameters: Parameters, norms: list[float], val_loss: float | None
    ) -> list[float]:
        """α/β for each tensor.

        The default is measured in epochs at the peak learning rate, so that it means the same for
        any base. It is faint unless the model does better on its training data than on trusted
        data, and it takes back only what training has added: a matrix is left alone below its
        first norm, which keeps a pretrained model whole.
        """
        settings = self._settings
        if settings.alpha is not None:
            return [settings.alpha / settings.beta] * len(norms)
        per_step, length = 1 / progress.follower.peak_rate, settings.run_length(progress.step)
        faint = min(_FAINT_ALPHA, _FAINT_LOSS * per_step / length) / settings.beta
        where, epoch = parameter_indices(self._base), self._train.steps_per_epoch
        if len(progress.follower.first_norms) != len(where):
            now = dict(zip(parameters.parameters, norms, strict=True))
            known = progress.follower.first_norms
            progress.follower.first_norms = known + [now.get(p, 0.0) for p in where][len(known) :]
        if settings.limits_a_rise or keeps_other_weights(self._base):
            return [0.0] * len(norms)
        if progress.limits or epoch is None:
            return [faint] * len(norms)

        self._note_overfit(progress, val_loss)
        steps = max(_EPOCHS * epoch, _LEAST_STEPS, length / _EPOCHS)
        strong = (
            min(max(2 * progress.follower.overfit, 0.0), 1.0) * per_step / steps / settings.beta
        )
        interval, decays = settings.plan_interval(progress.step), []
        for p, norm in zip(parameters.parameters, norms, strict=True):
            first = progress.follower.first_norms[where[p]]
            room = math.log(norm / first) if p.ndim > 1 and norm > first > 0 else 0.0
            decays.append(max(min(strong, room * per_step / interval), faint))
        return decays

    def _note_val_loss(self, progress: Progress, elapsed: int) -> float | None:
        """Take the loss of one more draw into the running estimate of Φ, and return it."""
        if (val := self._trusted) is None:
            return None
        loss = val.mean(val.draw(progress.val_draws))
        progress.val_draws += 1
        if loss is not None:
            drawn = val.draw_size * val.ranks.size
            news = drawn / min(val.count, _ENOUGH_EXAMPLES) + elapsed / _STALE_STEPS
            progress.val_loss += min(news, 1.0) * (val.checked(loss) - progress.val_loss)
        return loss

    def _note_overfit(self, progress: Progress, val_loss: float | None) -> None:
        if val_loss is not None:
            train_loss = self._train.mean(self._train.draw(progress.train_draws), Mode.TRAIN)
            progress.train_draws += 1
            if train_loss is not None and 0 <= train_loss < math.inf and val_loss > 0:
                progress.follower.overfit += (
                    max(1 - train_loss / val_loss, -1.0) - progress.follower.overfit
                ) / 2
