"""The base classes of filters, what a filter is given for one step, and what it gives back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import Layout, product_rounding, to_numpy, to_tensor, within_bounds
from xda.diffusion import Noise, SharedFactors
from xda.filters._communicator import Communicator
from xda.filters._runaway import Runaways
from xda.filters.kalman._localisation import Localisation
from xda.models import COPIED, Context, Dynamics, Model, StepTime
from xda.operators import ObservingNetwork, ObsSpace


@dataclass(frozen=True, eq=False)
class Particles:
    """The members that this process holds.

    Attributes:
        history: their recent states, (member, frame, size), newest last. Masked cells are NaN.
        log_weights: those of the whole ensemble, or None if they are equal.
        hidden: the model's hidden state, as tensors with the members first.

    Example:
        >>> import torch
        >>> particles = xda.filters.Particles(torch.zeros(8, 2, 5))  # members, frames, values
        >>> particles.with_state(particles.state + 1).history[0, :, 0]
        tensor([0., 1.])
    """

    history: Tensor
    log_weights: Tensor | None = None
    hidden: dict[str, Tensor] = field(default_factory=dict)

    @property
    def state(self) -> Tensor:
        """The newest frame, of shape (member, size)."""
        return self.history[:, -1]

    def with_state(self, x: Tensor) -> "Particles":
        """The same members, with `x` as their newest frame. To reorder them, use `resampled`."""
        x = x[:, None].to(self.history.dtype)
        return replace(self, history=torch.cat([self.history[:, :-1], x], 1))

    def resampled(self, ancestors: Tensor, comm: Communicator) -> "Particles":
        """Equally weighted copies of `ancestors`, which are counted over the whole ensemble."""
        hidden = resampled_hidden(self.hidden, ancestors, comm)
        return Particles(comm.take(self.history, ancestors), None, hidden)


def resampled_hidden(
    hidden: dict[str, Tensor], ancestors: Tensor, comm: Communicator
) -> dict[str, Tensor]:
    """The hidden state of the copies of `ancestors`, which are told so if the model asks."""
    hidden = {name: comm.take(value, ancestors) for name, value in hidden.items()}
    if COPIED in hidden:
        later = np.ones(len(ancestors), bool)
        later[np.unique(ancestors.cpu().numpy(), return_index=True)[1]] = False
        flags = hidden[COPIED]
        hidden[COPIED] = flags.maximum(to_tensor(later[comm.local], flags.device, flags.dtype))
    return hidden


@dataclass(frozen=True, eq=False)
class Forecast:
    """The background of a step.

    Attributes:
        particles: the members, whose `state` is the forecast.
        expected: each member's forecast without the model's noise, if a filter knows it.

    Example:
        A filter whose forecast takes the model's noise under a label of its own:

        >>> class Own(xda.filters.EnKF):
        ...     def forecast(self, particles, step):
        ...         return xda.filters.Forecast(step.forecast(particles, "own"))
        >>> xda.testing.check_filter(Own())
    """

    particles: Particles
    expected: Tensor | None = None


class Workspace:
    """What one process keeps for its filter throughout a run."""

    def __init__(
        self,
        layout: Layout,
        device: torch.device,
        dynamics: Dynamics | None,
        bounds: Any,
        categories: list[str],
    ) -> None:
        self.layout, self.dynamics = layout, dynamics
        self.space = cf.Space(layout.template, layout.grid)
        self.valid = to_tensor(layout.valid, device)  # False at masked cells
        self._bounds = [to_tensor(bound.astype(layout.dtype), device) for bound in bounds or ()]
        dry = {k: ~wet for k, wet in cf.sea_masks(layout.template).items() if k in layout.fields}
        fixed = layout.broadcast(dry | dict.fromkeys(categories, 1), 0)
        self.categories = to_tensor(np.flatnonzero(fixed), device)  # which no filter may change
        turns = layout.broadcast({k: cf.full_turn(k, layout.template[k]) for k in layout.names}, 0)
        self._directions = to_tensor(np.flatnonzero(turns), device)
        self._turns = to_tensor(turns[turns > 0].astype(layout.dtype), device)
        self.runaways = Runaways(layout)
        self.localisation = Localisation(layout, self.space)
        self.factors: WeakKeyDictionary[ObservingNetwork, SharedFactors] = WeakKeyDictionary()

    @cached_property
    def rounding(self) -> float:
        """That of the device's single-precision matrix products."""
        return product_rounding(self.valid.device, convolutions=False)

    def bounded(self, x: Tensor, comm: Communicator) -> Tensor:
        """Members within the model's and the caller's bounds, with directions within one turn."""
        of_model = self.dynamics.bounds if self.dynamics else []
        for low, high in filter(None, (of_model, self._bounds)):
            strays = comm.gather(((x < low) | (x > high)).flatten(0, 1).any(0)[None]).any(0)
            if len(places := strays.nonzero()[:, 0]):
                ends = (end[places].expand_as(x[..., places]) for end in (low, high))
                packed = torch.stack([x[..., places], *ends], 1)
                inside = comm.by_slices(packed, lambda p: within_bounds(*p.unbind(1))[:, None])
                x = x.index_copy(-1, places, inside[:, 0])
        if len(self._turns):
            x = x.index_copy(-1, self._directions, x[..., self._directions] % self._turns)
        return x

    def unwrapped(self, history: Tensor, comm: Communicator) -> Tensor:
        """The members with each direction within half a turn of their mean, to be updated."""
        if not len(self._turns):
            return history
        angles = history[..., self._directions] * (2 * torch.pi / self._turns)
        sums = torch.stack([angles.sin().sum(0), angles.cos().sum(0)])[None]
        centre = torch.atan2(*comm.gather(sums).sum(0))
        near = centre + (angles - centre + torch.pi) % (2 * torch.pi) - torch.pi
        return history.index_copy(-1, self._directions, near * self._turns / (2 * torch.pi))

    def with_categories(self, history: Tensor, values: Tensor) -> Tensor:
        """The members with the `values` that their categories had."""
        return history.index_copy(-1, self.categories, values) if len(self.categories) else history


@dataclass(eq=False)
class Step:
    """One step of a run.

    Attributes:
        time: its `start` and `end`.
        noise: the only source of random numbers that keeps a run repeatable.
        comm: the way to the members that other processes hold.
        diagnostics: numbers that a filter puts here become coordinates of the result.
        warnings: messages that a filter puts here reach the caller, each once in a run.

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
    _workspace: Workspace
    _checks_background: bool = False  # whether screening needs the forecast's whole spread
    diagnostics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def forecast(self, particles: Particles, label: str = "forecast") -> Particles:
        """The particles with one more frame from the model, if any, whose noise `label` names."""
        if self._workspace.dynamics is None:
            return particles
        context = Context(self.time, self.noise.at(label), particles.hidden)
        state, hidden = self._dynamics.step(particles.history, context)
        return self._with_frame(Particles(particles.history, particles.log_weights, hidden), state)

    def taper(self, obs: ObsSpace, radius: Any) -> Tensor:
        """Gaspari and Cohn's weights (value, observation) for a horizontal half-width."""
        weights = self._workspace.localisation.taper(obs._network, radius)
        return to_tensor(weights, obs.y.device, obs.y.dtype)

    @property
    def _dynamics(self) -> Dynamics:
        assert self._workspace.dynamics is not None  # as the filter's `check` demands
        return self._workspace.dynamics

    def _with_frame(self, particles: Particles, state: Tensor) -> Particles:
        """The particles with `state` as one more frame; a member that blew up is replaced."""
        history = torch.cat([particles.history, state[:, None].to(particles.history.dtype)], 1)
        longer = Particles(history, particles.log_weights, particles.hidden)
        return self._repaired(longer, self._workspace.valid, particles.state)

    def _checked(
        self, analysis: Any, forecast: Tensor, hidden: set[str], method: "Filter"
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
        weights = particles.log_weights
        if (donors := self._donors(particles.state, valid, before)) is None:
            return particles
        weights = None if weights is None else weights[donors]
        return replace(particles.resampled(donors, self.comm), log_weights=weights)

    def _donors(self, x: Tensor, valid: Tensor | None, before: Tensor | None) -> Tensor | None:
        """None if every member is sound; else each member's own index, or a sound member's.

        `before` is the state from which a model has stepped to `x`, if one has.
        """
        sound = np.ones(self.comm.members, bool)
        if not math.isfinite(self.comm.gather(x.sum(1)).sum()):  # or there is a mask
            finite = x.isfinite() if valid is None else x.isfinite() | ~valid
            sound &= to_numpy(self.comm.gather(finite.all(1)))
        if before is not None:
            sound &= ~self._workspace.runaways.among(before, x, self.comm)
        if sound.all():
            return None
        if not sound.any():
            raise FloatingPointError(
                "every member became NaN or infinite, or blew up, in the step to "
                f"{cf.show(self.time.end)}"
            )
        index = np.arange(len(sound))
        index[~sound] = self.noise.at("donors").generator().choice(index[sound], (~sound).sum())
        self.diagnostics["n_replaced"] = self.diagnostics.get("n_replaced", 0) + (~sound).sum()
        return torch.from_numpy(index).to(x.device)


class Filter:
    """Base class of filters. At each step that has reports, a run calls two methods in turn.

    `forecast` gives the background, which quality control screens the reports against. `analyse`
    then takes those that passed. Most filters need only the simpler `AnalysisFilter`.

    A filter must not keep anything on itself from step to step, as a restart would lose it.

    Attributes:
        lag: a state is reported only after this many later steps, in which the filter may update
            it as an earlier frame of the particles' `history`.
        diagnostics: the value that each of its diagnostics has at steps without reports.

    Example:
        A filter that ignores the reports, and so gives the free forecast:

        >>> class Free(xda.filters.Filter):
        ...     def analyse(self, forecast, obs, step):
        ...         return forecast.particles
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=2)
        >>> xda.assimilate(ds, obs, method=Free(), seed=0).attrs["xda_method"]
        'Free()'
    """

    lag: int = 0
    diagnostics: ClassVar[Mapping[str, float]] = {}

    def __repr__(self) -> str:
        """The settings, but for those of None, which are chosen to suit each run."""
        shown = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if value is not None or getattr(type(self), name, None) is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _differentiates(self) -> bool:
        """Whether it takes backward passes through the model."""
        return False

    def check(self, model: Model | None, members: int) -> None:
        """Raise, before any work, if this filter cannot run `model` with that many members."""
        if members < 2:
            raise ValueError(
                f"{type(self).__name__} needs at least 2 members, not {members}: make more of one "
                "state with xda.ensemble(state, members, spread=) or its history="
            )

    def forecast(self, particles: Particles, step: Step) -> Forecast:
        """From the last analysis to the background; by default, one step of the model."""
        return Forecast(step.forecast(particles))

    def analyse(self, forecast: Forecast, obs: ObsSpace | None, step: Step) -> Particles:
        """The analysis. `obs` is None if quality control rejected every report."""
        raise NotImplementedError(f"{type(self).__name__} must override analyse")


class AnalysisFilter(Filter):
    """A filter that updates a plain forecast, and so also works without a model.

    Example:
        A filter that nudges each member a tenth of the way to a report of its only value:

        >>> class Nudging(xda.filters.AnalysisFilter):
        ...     def update(self, prior, obs, step):
        ...         return prior.with_state(prior.state + 0.1 * obs.residual(prior.state))
        >>> ds, obs = xr.Dataset({"t": ("member", [0.0, 2.0])}), xr.Dataset({"t": 3.0})
        >>> xda.assimilate(ds, obs, method=Nudging(), error=1).t.values.ravel().round(2)
        array([0.3, 2.1])
    """

    def analyse(self, forecast: Forecast, obs: ObsSpace | None, step: Step) -> Particles:
        return forecast.particles if obs is None else self.update(forecast.particles, obs, step)

    def update(self, prior: Particles, obs: ObsSpace, step: Step) -> Particles:
        """The posterior members, usually as `prior.with_state(x)`."""
        raise NotImplementedError(f"{type(self).__name__} must override update")
