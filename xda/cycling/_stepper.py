"""Taking one process's members through a step."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
import xarray as xr

from xda.bridge._device import choose_device, to_numpy, to_tensor
from xda.cf._space import Space
from xda.cycling._feed import Feed
from xda.cycling._job import Carry, Job, Outcome, Reader
from xda.cycling._reports import Reports
from xda.diffusion._noise import Noise
from xda.filters._resampling import resample
from xda.filters._step import Particles, Setting, Step
from xda.filters._team import Team
from xda.models._dynamics import Dynamics


class Stepper:
    """One process's members, and the means to take them through a step."""

    def __init__(self, job: Job, team: Team, reports: Reports | None = None) -> None:
        self.job, self.team, layout = job, team, job.layout
        self.device = device = choose_device(job.device)
        dynamics = Dynamics(job.model, layout, device, job.batch) if job.model else None
        bounds = None
        if job.bounds is not None:
            low, high = (to_tensor(bound.astype(layout.dtype), device) for bound in job.bounds)
            bounds = low, high
        space, valid = Space(layout.template, layout.grid), to_tensor(layout.valid, device)
        self.setting = Setting(layout, space, dynamics, team, valid, bounds)
        purpose = "assimilate" if job.method else "forecast"
        noise = Noise.seeded(job.seed, purpose, job.members, device)
        self.noise, self.feed = noise.take(team.own), None
        if job.sets:
            self.feed = Feed(reports or job.match(job.reports(device)), space, team, job.qc, device)

    def load(self, read: Reader, carry: Carry) -> None:
        """Set the particles."""
        weights = None if carry.log_weights is None else to_tensor(carry.log_weights, self.device)
        self.particles = Particles(to_tensor(read(self.team.own), self.device), weights)
        if self.feed is not None and carry.strikes is not None:
            strikes = self.feed.check.strikes  # a run that is extended may have other variables
            strikes[: len(carry.strikes)] = carry.strikes[: len(strikes)]

    @torch.no_grad()
    def advance(self, k: int) -> Outcome:
        """Take step k."""
        job, feed = self.job, self.feed
        screen = feed.screen(k, lambda: self._time(k)) if feed else None
        checks_spread = bool(job.qc and job.qc.threshold)
        step = Step(self.setting, job.instants[k], self._noise(k), screen, checks_spread)
        if job.method is None or screen is None:
            particles = step.forecast(self.particles)
        else:
            particles = job.method._step(self.particles, step)
        history = self.setting.bounded(particles.history[:, -job.frames :])
        self.particles, self._equal, weights = replace(particles, history=history), history, None
        if particles.log_weights is not None:
            weights = to_numpy(particles.log_weights)
            chosen = resample(particles.log_weights, step.noise.at("output"))
            self._equal = self.team.take(history, chosen)
        if feed is None:
            return Outcome(step.diagnostics, Carry(weights))
        reports, rows, notes = feed.reports, feed.reports.rows(k), feed.check.notes
        verdicts = (reports.fate[rows], reports.background[rows], reports.spread[rows])
        feed.check.notes = {}
        carry = Carry(weights, feed.check.strikes.copy())
        return Outcome(step.diagnostics, carry, verdicts, step.warnings, notes)

    def part(self, members: slice) -> tuple[np.ndarray, np.ndarray]:
        """Some of this process's histories: as the filter carries them, and equally weighted."""
        own = slice(members.start - self.team.own.start, members.stop - self.team.own.start)
        carried = to_numpy(self.particles.history[own])
        same = self._equal is self.particles.history
        return carried, carried if same else to_numpy(self._equal[own])

    def parts(
        self, split: Callable[[slice], Iterator[slice]]
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Every `part`, in the runs of members that `split` makes."""
        return ((members, *self.part(members)) for members in split(self.team.own))

    def _noise(self, k: int) -> Noise:
        """Keyed by a rounded time, so that a continued run draws the same."""
        model, number = self.job.model, self.job.instants[k].number
        ticks = 720 / model._dt if model else 1e6  # in a unit of time
        return self.noise.at(0 if np.isnan(number) else round(number * ticks))

    def _time(self, k: int) -> xr.DataArray | None:
        time = self.job.time
        return None if time is None else xr.DataArray(self.job.instants[k].time, name=time.name)
