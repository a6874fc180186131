"""What a filter is given for one step, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xda.bridge._layout import Layout
from xda.cf._calendar import show
from xda.cf._space import Space
from xda.diffusion._noise import Noise
from xda.filters._localisation import Columns
from xda.filters._radius import RadiusFit
from xda.filters._team import Team
from xda.models._base import Instant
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

    def with_newest(self, x: Tensor) -> "Particles":
        """Equally weighted particles, with `x` in the place of the last frame."""
        return Particles(torch.cat([self.history[:, :-1], x[:, None]], 1))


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

    @cached_property
    def fit_radius(self) -> RadiusFit:
        """What gives local analyses their default radius."""
        return RadiusFit(self.columns)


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

    @property
    def dynamics(self) -> Dynamics:
        """The model at work, for filters whose `_check` demands one."""
        assert self.setting.dynamics is not None
        return self.setting.dynamics

    def forecast(self, particles: Particles) -> Particles:
        """The particles with one more frame; without a model, as they are."""
        if self.setting.dynamics is None:
            return particles
        moved = self.dynamics.step(particles.history, self.instant, self.noise.at("forecast"))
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
