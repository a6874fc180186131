"""What a filter is given for one step, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from xda._checks import whole
from xda.bridge._layout import Layout
from xda.cf._calendar import show
from xda.cf._space import Space
from xda.diffusion._noise import Noise
from xda.filters._localisation import Columns
from xda.filters._team import Team
from xda.models._base import Instant, Model
from xda.models._dynamics import Dynamics
from xda.operators._likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Particles:
    """This process's members with their recent past, (member, frame, size).

    `log_weights` are those of the whole ensemble, unless they are all equal.
    """

    history: Tensor
    log_weights: Tensor | None = None

    @property
    def newest(self) -> Tensor:
        """The last frame, of shape (member, size)."""
        return self.history[:, -1]


@dataclass(frozen=True, eq=False)
class Setting:
    """What stays the same throughout a run."""

    layout: Layout
    space: Space
    dynamics: Dynamics | None
    team: Team
    valid: Tensor  # False at masked cells
    bounds: tuple[Tensor, Tensor] | None = None

    def bounded(self, x: Tensor) -> Tensor:
        """States (..., size) within the declared bounds."""
        return x if self.bounds is None else x.clamp(*self.bounds)

    @cached_property
    def columns(self) -> Columns:
        """The state's values by position, for local analyses."""
        return Columns(self.layout, self.space)


# From a forecast ensemble, and a less noisy one for its mean, to the reports that pass.
Screen = Callable[[Tensor, Tensor], Likelihood | None]


@dataclass(eq=False)
class Step:
    """One step of a run. `screen` is None where there are no reports."""

    setting: Setting
    instant: Instant
    noise: Noise
    screen: Screen | None
    checks_spread: bool = False  # whether `screen` needs the forecast's whole spread
    diagnostics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def team(self) -> Team:
        """The processes that share the members."""
        return self.setting.team

    def forecast(self, particles: Particles) -> Particles:
        """The particles with one more frame; without a model, as they are."""
        if self.setting.dynamics is None:
            return particles
        moved = self.setting.dynamics.step(
            particles.history, self.instant, self.noise.at("forecast")
        )
        return self.extend(particles, moved)

    def extend(self, particles: Particles, newest: Tensor) -> Particles:
        """The particles with the frame `newest`; a member that broke is replaced."""
        history = torch.cat([particles.history, newest[:, None].to(particles.history.dtype)], 1)
        donors = self.donors(history[:, -1])
        if donors is None:
            return Particles(history, particles.log_weights)
        weights = particles.log_weights
        history = self.team.take(history, donors)
        return Particles(history, None if weights is None else weights[donors])

    def donors(self, x: Tensor) -> Tensor | None:
        """None if every member is finite; else each member's own index, or a sound member's."""
        finite = x.sum(1).isfinite()
        if not finite.all():  # perhaps only because of the mask
            finite = (x.isfinite() | ~self.setting.valid).all(1)
        sound = self.team.gather(finite).cpu().numpy()
        if sound.all():
            return None
        if not sound.any():
            raise FloatingPointError(
                f"every member became NaN or infinite in the step to {show(self.instant.time)}"
            )
        index = np.arange(len(sound))
        index[~sound] = self.noise.at("donors").generator().choice(index[sound], (~sound).sum())
        self.diagnostics["n_replaced"] = self.diagnostics.get("n_replaced", 0) + (~sound).sum()
        return torch.from_numpy(index).to(x.device)


class Filter:
    """Base class of filters. A filter is one step: the time loop is not its business."""

    _diagnostics: ClassVar[dict[str, float]] = {}  # its own, with their values at idle steps

    @property
    def _lag(self) -> int:
        return whole("lag", getattr(self, "lag", 0), 0)

    def _check(self, model: Model | None, members: int) -> None:
        """Raise if this filter cannot run `model`."""
        if members < 2:
            raise ValueError(f"{type(self).__name__} needs at least 2 members, not {members}")

    def _step(self, particles: Particles, step: Step) -> Particles:
        """From the last analysis to the next, at a step that has reports."""
        raise NotImplementedError


class AnalysisFilter(Filter):
    """A filter that first forecasts and then analyses, and so also works without a model."""

    def _step(self, particles: Particles, step: Step) -> Particles:
        prior = step.forecast(particles)
        assert step.screen is not None
        likelihood = step.screen(prior.newest, prior.newest)
        return prior if likelihood is None else self._analyse(prior, likelihood, step)

    def _analyse(self, prior: Particles, likelihood: Likelihood, step: Step) -> Particles:
        raise NotImplementedError
