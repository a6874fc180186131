"""The look-ahead: the members before their step, given the reports after it."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from xda.filters._particles import Particles
from xda.filters._step import Step
from xda.filters.guided._ancestors import Ancestors, GuidedForecast
from xda.filters.guided._sharp_errors import trust, without_filaments
from xda.filters.guided._whitening import whitened_forecast
from xda.filters.kalman._outer_loops import explain_outer_loops, outer_loops, wants_loops
from xda.filters.kalman._update import LocalUpdate
from xda.filters.learning._learner import Learner
from xda.filters.planning._situation import Choice, Situation, learnt_or_given
from xda.operators import ObsSpace
from xda.support import positive, whole, within


class LookAhead:
    """Base class of look-aheads, which draw the members from p(x | y′). See `Ancestors`.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=1)
        >>> isinstance(xda.plan(ds, obs).parts.look_ahead, xda.filters.LookAhead)
        True
    """

    @property
    def needs_draws(self) -> bool:
        """Whether it needs the forecast's unguided draws, which are dear for some models."""
        return True

    def explain(self, situation: Situation) -> list[Choice]:
        """Its rows in a plan."""
        return []

    def __call__(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Ancestors:
        """The `forecast.ancestors`, given `obs`."""
        raise NotImplementedError(f"{type(self).__name__} must override __call__")


@dataclass(frozen=True, kw_only=True)
class KalmanLookAhead(LookAhead):
    """Moves the members by a local Kalman update, in which y′ observes x through the model.

    Its error is R + H Q Hᵀ, so the guided draw that follows does not use the reports twice.

    Args:
        learner: finds the half-widths and the inflation.
        tempering: the power of the likelihood: see `FAAPF`.
        outer_loops: see `LETKF`.

    Example:
        >>> parts = xda.filters.KalmanLookAhead(), xda.filters.Proposal()
        >>> xda.testing.check_filter(xda.filters.AdaptedFilter(*parts))
    """

    learner: Learner = field(default_factory=lambda: Learner(ahead=True))
    tempering: float | None = None
    outer_loops: int | None = None

    def __post_init__(self) -> None:
        if self.tempering is not None:
            within("tempering", positive("tempering", self.tempering), 0, 1)
        if self.outer_loops is not None:
            whole("outer_loops", self.outer_loops, 0)

    def explain(self, situation: Situation) -> list[Choice]:
        teacher = "1, less if the model's errors are sharp, or a step's are unusually large"
        return [
            *replace(self.learner, ahead=True).explain(situation),
            learnt_or_given("tempering", self.tempering, teacher),
            *explain_outer_loops(self.outer_loops, situation),
        ]

    def __call__(self, forecast: GuidedForecast, obs: ObsSpace, step: Step) -> Ancestors:
        settings = self.learner.update(step)
        obs = step.after_learning(obs)
        step.diagnostics.update(ess=math.nan, tempering=self.tempering or 1)
        update = LocalUpdate(settings, obs, step, self.tempering or 1)
        workspace = step.workspace
        if wants_loops(self.outer_loops, _run, obs, step):
            looped = self._looped(update, step)
            if looped is not None:
                return looped
        dy, innovation = whitened_forecast(forecast, obs, step)
        power = self.tempering or settings.tempering * trust(dy, workspace.situation.sharpness)
        step.diagnostics["tempering"] = power
        step.learnt = replace(step.learnt, tempering=float(power))
        return self._moved(forecast.ancestors, replace(update, power=power), dy, innovation)

    def _moved(
        self, ancestors: Ancestors, update: LocalUpdate, dy: Tensor, innovation: Tensor
    ) -> Ancestors:
        """After one update of their states, and of any inputs that follow from those."""
        step = update.step
        workspace = update.step.workspace
        frames = ancestors.frames
        history = ancestors.particles.history
        n_states = history.shape[1]
        n_inputs = frames.shape[1] - history.shape[1]
        # The frames are the past states, oldest first, and then the inputs. A smoother gets the
        # newest state twice: one is inflated and stepped, and the other is only reported.
        needs_past = workspace.needed_frames > 1 or len(update.obs.network.frames) > 1
        smooths = n_states > 1 and not needs_past
        if smooths:
            frames = torch.cat([history, frames[:, n_states - 1 :]], 1)
        unwrapped = workspace.constraints.unwrapped(frames, step.comm)
        moved = update(unwrapped, dy, innovation, 1 + n_inputs, workspace.needed_frames + n_inputs)
        if workspace.situation.sharpness and self.learner.inflation is None:
            moved[:, -1] = without_filaments(moved[:, -1], step)
        moved = workspace.constraints.with_categories_of(frames, moved)
        if not smooths:
            return ancestors.moved(moved, step)
        updated = ancestors.moved(
            torch.cat([moved[:, : n_states - 1], moved[:, n_states:]], 1), step
        )
        return replace(updated, particles=replace(updated.particles, history=moved[:, :n_states]))

    def _looped(self, update: LocalUpdate, step: Step) -> Ancestors | None:
        """After outer loops. So little noise only needs to be added to the reports' errors."""
        power = update.power / (1 + float(step.departures.noise_spread.mean()))
        needed = step.workspace.needed_frames
        looped = outer_loops(_run, replace(update, power=power), self.outer_loops, needed)
        if looped is None:
            return None
        ancestors, last_update = looped
        transition = ancestors.transition
        if transition.link is not None or transition.decode is not None:
            return ancestors
        expected = step.workspace.constraints.unwrapped(
            ancestors.expected(step)[:, None], step.comm
        )
        state = step.workspace.constraints.with_categories_of(expected, last_update(expected))[:, 0]
        mean = step.dynamics.translation.to_model(state).to(transition.mean.dtype)
        mean = mean.where(mean.isfinite(), transition.mean)
        return replace(ancestors, transition=replace(transition, mean=mean))


def _run(particles: Particles, step: Step) -> tuple[Ancestors, Tensor]:
    ancestors = Ancestors.of(particles, step, "transition")
    return ancestors, ancestors.expected(step)
