"""The members before a guided step, with the distribution of their next state."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from xda.diffusion import Noise, Transition
from xda.filters._communicator import Communicator
from xda.filters._particles import Forecast, Particles, resampled_hidden
from xda.filters._step import Step
from xda.filters.planning._shortcut import OUTDATED
from xda.models import Context
from xda.operators import ObsSpace


@dataclass(frozen=True, eq=False)
class Ancestors:
    """Members before their guided step, with the `transition` and `hidden` state that follow.

    `inputs` are the first stage of a model that has two, such as the forecast of a fit's base.

    Example:
        A look-ahead that leaves the members as they are:

        >>> class Stay(xda.filters.LookAhead):
        ...     def __call__(self, forecast, obs, step):
        ...         return forecast.ancestors
        >>> method = xda.filters.AdaptedFilter(look_ahead=Stay(), proposal=xda.filters.Proposal())
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
        >>> xda.assimilate(ds, obs, method=method, seed=0).sizes["time"]
        2
    """

    particles: Particles
    transition: Transition
    hidden: dict[str, Tensor]
    inputs: Tensor | None = None

    @staticmethod
    def of(particles: Particles, step: Step, label: str, first: bool = False) -> "Ancestors":
        """`particles` with their transition, whose random draws go under `label`.

        The `first` of a step shows whether what the plan has measured of the model still holds.
        """
        context = Context(step.time, step.noise.at(label), particles.hidden)
        dynamics = step.dynamics
        if not dynamics.model.traits.staged:
            transition, hidden = dynamics.transition(particles.history, context)
            shortcut = step.workspace.shortcut
            if shortcut is not None and first:
                step.drift = shortcut.drift(transition, step.comm)
                if step.drift is None:
                    step.warnings.append(OUTDATED)
            if shortcut is not None:
                transition = shortcut.applied(transition, step.drift)
            return Ancestors(particles, _scaled(transition, step), hidden)
        inputs, hidden = dynamics.inputs(particles.history, context)
        transition = dynamics.from_inputs(inputs, context)
        return Ancestors(particles, _scaled(transition, step), hidden, inputs)

    @property
    def frames(self) -> Tensor:
        """All that a Kalman update must move: the history, and then any inputs."""
        history = self.particles.history
        return history if self.inputs is None else torch.cat([history, self.inputs], 1)

    def expected(self, step: Step) -> Tensor:
        """Each member's next state without the model's noise: (member, size)."""
        return step.dynamics.to_state(self.transition.centre)

    def moved(self, frames: Tensor, step: Step) -> "Ancestors":
        """The same members with other `frames`. A staged model's first stage is not run again."""
        count = self.particles.history.shape[1]
        history = step.workspace.constraints.bounded(frames[:, :count], step.comm)
        particles = replace(self.particles, history=history)
        inputs = frames[:, count:]
        if self.inputs is None:
            return Ancestors.of(particles, step, "moved")
        transition = step.dynamics.from_inputs(inputs, Context(step.time, step.noise.at("moved")))
        return Ancestors(particles, _scaled(transition, step), self.hidden, inputs)

    def resampled(self, chosen: Tensor, comm: Communicator) -> "Ancestors":
        """Copies of those `chosen`, which are counted over the whole ensemble."""
        transition = self.transition.mapped(lambda part: comm.take(part, chosen))
        hidden = resampled_hidden(self.hidden, chosen, comm)
        inputs = None if self.inputs is None else comm.take(self.inputs, chosen)
        return Ancestors(self.particles.resampled(chosen, comm), transition, hidden, inputs)


class Sampling(Protocol):
    """What a look-ahead may ask of the proposal."""

    @property
    def differentiates(self) -> bool: ...

    def sample(
        self, transition: Transition, obs: ObsSpace | None, step: Step, noise: Noise
    ) -> Tensor: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class GuidedForecast(Forecast):
    """An unguided draw from each ancestor's transition, or its mean if nothing needs a draw."""

    ancestors: Ancestors
    proposal: Sampling


def _scaled(transition: Transition, step: Step) -> Transition:
    """With the factor on the model's error that the run has learnt."""
    if step.model_error == 1:
        return transition
    return replace(transition, scale=step.model_error * transition.scale)
