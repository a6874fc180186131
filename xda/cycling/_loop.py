"""The one time loop."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from tqdm.auto import tqdm

from xda._warnings import EnsembleWarning, warn
from xda.bridge._device import to_numpy, to_tensor
from xda.cf._time import show
from xda.cycling._diagnostics import COUNTS
from xda.cycling._feed import Feed
from xda.diffusion._noise import Noise
from xda.filters._base import Filter, Particles, Setting, Step
from xda.filters._resampling import resample
from xda.models._base import Moment


@dataclass(eq=False)
class Run:
    """Everything that a run is made of. Without a `method`, it is a forecast."""

    setting: Setting
    moments: list[Moment]
    time_name: str | None
    noise: Noise
    method: Filter | None = None
    feed: Feed | None = None

    def __post_init__(self) -> None:
        steps, members = len(self.moments), len(self.noise.members)
        dynamics = self.setting.dynamics
        self.lag = self.method._lag if self.method else 0
        self.frames = dynamics.model.frames if dynamics else 1
        self.diagnostics: dict[str, np.ndarray] = defaultdict(lambda: np.full(steps, np.nan))
        for name in COUNTS if self.feed else ["n_replaced"]:
            self.diagnostics[name][:] = 0
        if self.method is not None:
            self.diagnostics["ess"][:] = members
            self.diagnostics.update(
                {k: np.full(steps, v) for k, v in self.method._diagnostics.items()}
            )
        self.last: np.ndarray | None = None  # the frames that a later run would start from

    def states(self, initial: np.ndarray, progress: bool) -> Iterator[tuple[int, np.ndarray]]:
        """Each step's index and members, once they are final.

        `initial` is (member, frame, size): the first frames, or without a model each step's prior.
        """
        device, count = self.noise.device, len(self.moments)
        particles = Particles(to_tensor(initial[:, : self.frames], device))
        for k in tqdm(range(count), unit="step", disable=None if progress else True, delay=1):
            if self.setting.dynamics is None:
                particles = Particles(to_tensor(initial[:, k : k + 1], device))
            with torch.no_grad():
                particles, members = self._step(k, particles)
            for back in range(self.lag, -1 if k == count - 1 else self.lag - 1, -1):
                if back <= k:
                    yield k - back, to_numpy(members[:, -1 - back])
        self.last = to_numpy(members[:, -self.frames :])
        self._warn()

    def _step(self, k: int, particles: Particles) -> tuple[Particles, Tensor]:
        """The particles after step k, and their histories as equally weighted members."""
        moment, feed = self.moments[k], self.feed
        screen = feed and feed.screen(k, lambda: self.time_coordinate(k))
        checks = bool(feed and feed.qc and feed.qc.threshold)
        step = Step(self.setting, moment, self.noise.at(self._key(k)), screen, checks)
        if self.method is None or screen is None:
            particles = step.forecast(particles)
        else:
            particles = self.method._step(particles, step)
        history = particles.history[:, -max(self.frames, self.lag + 1) :]
        history = self.setting.bounded(history)
        for name, value in (step.diagnostics | (feed.counts(k) if feed else {})).items():
            self.diagnostics[name][k] = value
        weights = particles.log_weights
        members = (
            history if weights is None else history[resample(weights, step.noise.at("output"))]
        )
        return Particles(history, weights), members

    def _key(self, k: int) -> int:
        """The time in a form that rounding cannot change, so that a continued run draws the same."""
        dynamics, number = self.setting.dynamics, self.moments[k].number
        return (
            0
            if np.isnan(number)
            else round(number * (720 / dynamics.model._dt if dynamics else 1e6))
        )

    def time_coordinate(self, k: int) -> xr.DataArray | None:
        """The time of step k as the caller labels it."""
        return (
            None
            if self.time_name is None
            else xr.DataArray(self.moments[k].time, name=self.time_name)
        )

    def _warn(self) -> None:
        replaced = self.diagnostics["n_replaced"]
        if replaced.any():
            warn(
                f"{replaced.sum():.0f} members became NaN or infinite, first in the step to "
                f"{self._first(replaced > 0)}, and were replaced by copies of others (see n_replaced)",
                EnsembleWarning,
            )
        collapsed = self.diagnostics.get("ess", np.empty(0)) < 1.25
        if collapsed.any() and len(self.noise.members) > 3:
            warn(
                f"the weights collapsed onto one member in {collapsed.sum()} of {len(collapsed)} "
                f"steps, first at {self._first(collapsed)}: use more members, a larger error, or "
                "another method",
                EnsembleWarning,
            )

    def _first(self, steps: np.ndarray) -> str:
        time = self.moments[int(steps.argmax())].time
        return "the start" if time is None else show(time)
