"""One assimilation cycle of one process's members: forecast, screen, analyse, record."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from xda.bridge import choose_device, to_numpy, to_tensor
from xda.cycling._config import Chunk, Restart, RunConfig, StepResult
from xda.diffusion import Noise
from xda.filters import Communicator, Particles, Step, Workspace, resample
from xda.matching import ObsTable
from xda.models import Context, Dynamics, StepTime
from xda.screening import Screening

_TICKS = 720  # in a model's step, to which its time is rounded: any usual fraction is whole


class Cycle:
    """One process's members, and the means to take them through a step."""

    def __init__(
        self, config: RunConfig, comm: Communicator, table: ObsTable | None = None
    ) -> None:
        self.config, self.comm, layout = config, comm, config.layout
        self.device = device = choose_device(config.device)
        dynamics = Dynamics(config.model, layout, device, config.batch) if config.model else None
        self.workspace = Workspace(layout, device, dynamics, config.bounds)
        purpose = "assimilate" if config.method else "forecast"
        self.noise = Noise.seeded(config.seed, purpose, config.members, device).take(comm.local)
        self.screening = None
        if config.observations:
            table = table or config.match(config.obs_table(device))
            self.screening = Screening(table, config.qc, comm)

    def load(self, read: Callable[[slice], Chunk], restart: Restart) -> None:
        """Set the particles."""
        chunk, here = read(self.comm.local), partial(to_tensor, device=self.device)
        weights = None if restart.log_weights is None else here(restart.log_weights)
        hidden = {name: here(value) for name, value in chunk.hidden.items()}
        self.particles = Particles(here(chunk.history), weights, hidden)
        if self.screening is not None and restart.consecutive_rejections is not None:
            self.screening.background_check.resume(restart.consecutive_rejections)

    @torch.no_grad()
    def advance(self, k: int) -> StepResult:
        """Take step k."""
        method, screening, qc = self.config.method, self.screening, self.config.qc
        time, checks = self.config.steps[k], bool(qc and qc.threshold)
        step = Step(time, self._noise(time), self.comm, self.workspace, checks)
        if method is None or screening is None or not screening.table.usable(k).size:
            return self._record(step.forecast(self.particles), step, k)
        forecast = method.forecast(self.particles, step)
        obs = screening.screen(k, time.end, forecast)
        analysis = method.analyse(forecast, obs, step)
        return self._record(analysis, step, k)

    def _record(self, analysis: Particles, step: Step, k: int) -> StepResult:
        """Keep the analysis, both as the filter carries it and with equal weights."""
        history = self.workspace.bounded(analysis.history[:, -self.config.frames :])
        self.particles = self._equal = replace(analysis, history=history)
        weights = None
        if analysis.log_weights is not None:
            weights = to_numpy(analysis.log_weights)
            ancestors = resample(analysis.log_weights, step.noise.at("output"))
            self._equal = self.particles.resampled(ancestors, self.comm)
        result = StepResult(step.diagnostics, Restart(weights), [*analysis.hidden], step.warnings)
        if self.screening is not None:
            check = self.screening.background_check
            result.restart = Restart(weights, check.consecutive_rejections.copy())
            result.feedback, result.report_warnings = check.table.feedback(k), dict(check.warnings)
        return result

    def chunk(self, members: slice) -> tuple[Chunk, Chunk]:
        """Some of this process's members: as the filter carries them, and equally weighted."""
        own = slice(members.start - self.comm.local.start, members.stop - self.comm.local.start)

        def on_host(particles: Particles) -> Chunk:
            hidden = {name: to_numpy(value[own]) for name, value in particles.hidden.items()}
            return Chunk(to_numpy(particles.history[own]), hidden)

        carried = on_host(self.particles)
        return carried, carried if self._equal is self.particles else on_host(self._equal)

    def chunks(self) -> Iterator[tuple[slice, Chunk, Chunk]]:
        """Every `chunk`, with its members."""
        return ((members, *self.chunk(members)) for members in self.config.chunks(self.comm.local))

    @torch.no_grad()
    def trial_step(self, history: np.ndarray) -> np.ndarray:
        """One member's next state under fixed noise, by which a store knows its model."""
        assert self.workspace.dynamics is not None
        context = Context(self.config.steps[0], Noise.seeded(0, "identity", 1, self.device))
        return to_numpy(self.workspace.dynamics.step(to_tensor(history, self.device), context)[0])

    def _noise(self, time: StepTime) -> Noise:
        """Keyed by a rounded time, so that a continued run draws the same."""
        ticks = _TICKS / self.config.model._dt if self.config.model else 1e6  # in a unit of time
        return self.noise.at(0 if np.isnan(time.number) else round(time.number * ticks))
