"""What a filter is given for one step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import to_numpy, to_tensor
from xda.diffusion import Noise
from xda.filters._communicator import Communicator
from xda.filters._particles import Particles
from xda.filters._workspace import Workspace
from xda.filters.learning._departures import Departures
from xda.filters.learning._learnt import Learnt
from xda.filters.planning._situation import Situation
from xda.models import Context, Dynamics, Prior, StepTime
from xda.operators import ObsSpace
from xda.support import internal


@dataclass(frozen=True, eq=False)
class Window:
    """The members at the last analysis, and the `steps` without reports that they took since.

    They carry at most `frames` states.
    """

    start: Particles
    steps: Sequence[tuple[StepTime, Noise]]
    frames: int


@internal(
    "workspace",
    "drift",
    "error_size",
    "checks_background",
    "dynamics",
    "checked",
    "find_departures",
    "situation",
    "match_again",
    "after_learning",
)
@dataclass(eq=False)
class Step:
    """One step of a run.

    Attributes:
        time: its `start` and `end`.
        noise: the only source of random numbers that keeps a run repeatable.
        comm: the way to the members that other processes hold.
        diagnostics: numbers that a filter puts here become coordinates of the result.
        warnings: messages that a filter puts here reach the caller, each once in a run.
        learnt: what the reports have taught so far. A `Learner` replaces it, for the next step.

    Example:
        >>> class Watch(xda.filters.AnalysisFilter):
        ...     def update(self, prior, obs, step):
        ...         step.diagnostics["members_seen"] = float(step.comm.members)
        ...         return prior
        >>> ds, obs = xr.Dataset({"t": ("member", [0.0, 2.0])}), xr.Dataset({"t": 3.0})
        >>> xda.assimilate(ds, obs, method=Watch(), error=2).members_seen.item()
        2.0
    """

    time: StepTime
    noise: Noise
    comm: Communicator
    workspace: Workspace
    checks_background: bool = False  # whether screening needs the forecast's whole spread
    diagnostics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    learnt: Learnt = field(default_factory=Learnt)
    window: Window | None = None
    find_departures: Callable[[], Departures] | None = None  # screening sets it
    match_again: Callable[[], ObsSpace] | None = None  # and this, for errors that have a law
    model_error: float = 1.0  # the factor on the model's noise in this step
    drift: float | None = 1.0  # see `Shortcut.drift`
    cycled: bool = True  # whether the members descend from the last analysis

    def forecast(self, particles: Particles, label: str = "forecast") -> Particles:
        """The particles with one more frame from the model, if any, whose noise `label` names."""
        if self.workspace.dynamics is None:
            return particles
        context = Context(self.time, self.noise.at(label), particles.hidden)
        shortcut = self.workspace.shortcut
        if shortcut is None:
            state, hidden = self.dynamics.step(particles.history, context)
        else:
            state, hidden = shortcut.step(particles.history, context, self.comm)
        return self._with_frame(Particles(particles.history, particles.log_weights, hidden), state)

    def replayed(self, particles: Particles) -> Particles:
        """Members at the last analysis, taken again through the steps between it and this one."""
        assert self.window is not None
        for time, noise in self.window.steps:
            noise = replace(noise, members=self.noise.members)
            particles = replace(self, time=time, noise=noise).forecast(particles)
            history = particles.history[:, -self.window.frames :]
            particles = replace(
                particles, history=self.workspace.constraints.bounded(history, self.comm)
            )
        return particles

    def taper(self, obs: ObsSpace, radius: object) -> Tensor:
        """Gaspari and Cohn's weights (value, observation) for a horizontal half-width."""
        weights = self.workspace.localisation.taper(obs.network, radius)
        return to_tensor(weights, obs.y.device, obs.y.dtype)

    @property
    def departures(self) -> Departures:
        """What the reports that passed screening show of the forecast."""
        if self.find_departures is None:
            raise ValueError("this step has no reports, and so no departures")
        return self.find_departures()

    def after_learning(self, obs: ObsSpace) -> ObsSpace:
        """The step's `obs`, with any substitutes matched to the inflation that was just learnt."""
        return obs if self.match_again is None else self.match_again()

    @property
    def error_size(self) -> float:
        """The factor on the root of the Q that the plan knows of."""
        return self.model_error * (self.drift or 1)

    @property
    def situation(self) -> Situation:
        """What was known before the run's first step."""
        return self.workspace.situation

    @property
    def dynamics(self) -> Dynamics:
        """The model, as it steps this run's tensors."""
        assert self.workspace.dynamics is not None  # as the filter's `check` demands
        return self.workspace.dynamics

    def _with_frame(self, particles: Particles, state: Tensor) -> Particles:
        """The particles with `state` as one more frame; a member that blew up is replaced."""
        history = torch.cat([particles.history, state[:, None].to(particles.history.dtype)], 1)
        longer = Particles(history, particles.log_weights, particles.hidden)
        return self._repaired(longer, self.workspace.valid, particles.state)

    def checked(
        self, analysis: object, forecast: Tensor, hidden: set[str], method: object
    ) -> Particles:
        """What a filter returned, with the `forecast` state's mask and no member that blew up."""
        if not isinstance(analysis, Particles) or analysis.state.shape != forecast.shape:
            raise TypeError(f"{method!r} must return this process's members as Particles")
        if hidden - analysis.hidden.keys():
            raise ValueError(
                f"{method!r} lost the model's hidden state: use with_state or resampled"
            )
        weights = analysis.log_weights
        if weights is not None and (len(weights) != self.comm.members or weights.isnan().all()):
            raise ValueError(f"{method!r} must give log weights of all members, and not only NaN")
        if not math.isnan(forecast[0].sum()):
            return self._repaired(analysis, None)
        masked = forecast[0].isnan()
        analysis = analysis.with_state(analysis.state.masked_fill(masked, torch.nan))
        return self._repaired(analysis, ~masked)

    def _repaired(
        self, particles: Particles, valid: Tensor | None, before: Tensor | None = None
    ) -> Particles:
        donors = self._donors(particles.state, valid, before)
        if donors is None:
            return particles
        weights = None if particles.log_weights is None else particles.log_weights[donors]
        return replace(particles.resampled(donors, self.comm), log_weights=weights)

    def _donors(self, x: Tensor, valid: Tensor | None, before: Tensor | None) -> Tensor | None:
        """None if every member is sound; else each member's own index, or a sound member's.

        `before` is the state from which a model has stepped to `x`, if one has.
        """
        sound = np.ones(self.comm.members, bool)
        # One sum clears the usual case: no NaN at all, and so no mask either.
        if not math.isfinite(self.comm.gather(x.sum(1)).sum()):
            finite = x.isfinite() if valid is None else x.isfinite() | ~valid
            sound &= to_numpy(self.comm.gather(finite.all(1)))
        if before is not None and not isinstance(self.dynamics.model, Prior):  # which has no past
            sound &= ~self.workspace.runaways.among(before, x, self.comm)
        if sound.all():
            return None
        if not sound.any():
            dynamics = self.workspace.dynamics
            failure = dynamics and dynamics.model.last_failure()
            raise FloatingPointError(
                "every member became NaN or infinite, or blew up, in the step to "
                f"{cf.show(self.time.end)}{f': {failure}' if failure else ''}"
            )
        index = np.arange(len(sound))
        index[~sound] = self.noise.at("donors").generator().choice(index[sound], (~sound).sum())
        self.diagnostics["n_replaced"] = self.diagnostics.get("n_replaced", 0) + (~sound).sum()
        return torch.from_numpy(index).to(x.device)
