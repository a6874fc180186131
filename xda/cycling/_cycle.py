"""One assimilation cycle of one process's members: forecast, screen, analyse, record."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import choose_device, product_rounding, to_numpy, to_tensor
from xda.cycling._config import Chunk, Restart, RunConfig, StepResult
from xda.cycling._window import packed, unpacked
from xda.diffusion import Noise
from xda.filters import (
    CATEGORIES,
    LETKF,
    MODEL,
    AnalysisFilter,
    Communicator,
    Filter,
    Forecast,
    Learnt,
    Measured,
    Particles,
    Step,
    Window,
    Workspace,
    effective_size,
    measure,
    resample,
)
from xda.matching import ObsTable
from xda.models import Context, Dynamics, StepTime
from xda.observations import DISBELIEVED, Fate
from xda.operators import ObsSpace
from xda.screening import MIN_REPORTS, Screening

_TICKS = 720  # times are rounded to this many ticks a model step: usual fractions are whole


class Cycle:
    """One process's members, and the means to take them through a step."""

    def __init__(
        self, config: RunConfig, comm: Communicator, table: ObsTable | None = None
    ) -> None:
        self.config, self.comm, layout = config, comm, config.layout
        self.device = device = choose_device(config.device)
        dynamics = None
        if config.model is not None:
            given = config.batch, config.labels, config.forcings
            dynamics = Dynamics(config.model, layout, device, *given)
            dynamics.check_memory(config.method is not None and config.method.differentiates)
        held = config.limits, config.categories, config.needed_frames
        self.workspace = Workspace(layout, device, dynamics, *held)
        self._adopted = False
        purpose = "assimilate" if config.method else "forecast"
        self.noise = Noise.seeded(config.seed, purpose, config.members, device).take(comm.local)
        self.screening = None
        if config.observations:
            table = table or config.match(config.obs_table(device))
            self.screening = Screening(table, config.qc, comm, dynamics)

    def load(self, read: Callable[[slice], Chunk], restart: Restart) -> None:
        """Set the particles."""
        if not self._adopted:
            self.workspace.adopt(self.config.situation(restart.measured), self.config.patterns)
            self._adopted = True
        history, hidden = self._on_device(read(self.comm.local))
        weights = restart.log_weights
        on_device = None if weights is None else to_tensor(weights, self.device)
        # `_start` is the last analysis, and the steps since, while a filter may go back to it.
        self.particles, self._start = unpacked(Particles(history, on_device, hidden))
        self.learnt = Learnt.from_json(restart.learnt)
        if self.screening is not None:
            check = self.screening.background_check
            self.learnt = self.learnt.for_kinds(check.kinds, self.config.learn_errors)
            if restart.consecutive_rejections is not None:
                check.resume(restart.consecutive_rejections)

    def outgrown(self) -> bool:
        """One process stays one."""
        return False

    @torch.no_grad()
    def advance(self, k: int) -> StepResult:
        """Take step k."""
        method, screening, qc = self.config.method, self.screening, self.config.qc
        time, checks = self.config.steps[k], bool(qc and qc.threshold)
        step = Step(time, self._noise(time), self.comm, self.workspace, checks, learnt=self.learnt)
        if k == 0 and method is not None and screening is not None:
            self._analyse_start(method, screening, step)
        frames = self.particles.history.shape[1] - (self.config.model is None)  # before the step
        start, since = self._start or (self.particles, 0)
        looks_back = self.config.model is not None and method is not None and method.looks_back
        if method is None or screening is None or not (rows := screening.usable(k, frames)).size:
            self._start = (start, since + 1) if looks_back else None
            return self._record(step.forecast(self.particles), step, k)
        if looks_back:
            between = [(time, self._noise(time)) for time in self.config.steps[k - since : k]]
            step.window = Window(start, between, self.config.frames)
        self._start = None
        step.model_error = self.learnt.factor(MODEL)
        # Without a model, only a call's first analysis may follow a forecast from an earlier one.
        step.cycled = self.config.model is not None or not (
            screening.table.rows(0, k).size or self._is_last_analysis()
        )
        forecast = self._forecast(method, step)
        obs = screening.screen(rows, self.particles, forecast, step)
        if obs is None and np.isin(screening.table.fate[rows], DISBELIEVED).sum() >= MIN_REPORTS:
            step.learnt = replace(step.learnt, lost=step.learnt.lost + 1)
        analysis = self._analyse(method, forecast, obs, step)
        if obs is not None and step.learnt.analyses == self.learnt.analyses:  # nothing judged it
            step.learnt = replace(step.learnt, lost=0)
        screening.record_analysis(rows, analysis, time)
        step.departures = None  # which refers to the step, and would keep its tensors alive
        return self._record(analysis, step, k)

    def _checksum(self) -> float:
        """A sum over the members' states that no model conserves."""
        state = self.particles.state
        ramp = torch.linspace(1, 2, state.shape[1], dtype=torch.float64, device=state.device)
        return float(self.comm.gather((ramp * state).square().nansum(1)).sum())

    def _is_last_analysis(self) -> bool:
        known = self.learnt.checksum
        return known is not None and math.isclose(known, self._checksum(), rel_tol=1e-12)

    def _analyse_start(self, method: Filter, screening: Screening, first: Step) -> None:
        """Use the reports of the ensemble's own time on its members, before their `first` step."""
        rows, config = screening.table.usable(0), self.config
        if not (rows := rows[screening.table.at_start[rows]]).size:
            return
        sums = self.comm.gather(self.particles.state.double().nansum(1))
        if (sums == sums[0]).all():  # copies of one state, which no report can move
            screening.table.fate[rows] = Fate.OUTSIDE_WINDOW
            return
        if not isinstance(method, AnalysisFilter):  # it needs a step of the model to steer
            radius, vertical = (getattr(method, name, None) for name in ("radius", "vertical"))
            method = LETKF(radius, vertical=vertical)
        start = first.time.start
        time = StepTime(start, start, float(cf.to_number(start)), first.time.calendar)
        held = config.limits, config.categories, config.needed_frames
        workspace = Workspace(config.layout, self.device, None, *held)
        workspace.adopt(replace(config.situation(None), model=None), config.patterns)
        noise = self._noise(time).at("start")
        step = Step(time, noise, self.comm, workspace, first.checks_background)
        step.learnt, step.warnings = Learnt(factors=self.learnt.factors), first.warnings
        forecast = self._forecast(method, step)
        obs = screening.screen(rows, self.particles, forecast, step)
        analysis = self._analyse(method, forecast, obs, step)
        screening.record_analysis(rows, analysis, time)
        history = self.workspace.bounded(analysis.history, self.comm)
        self.particles = replace(analysis, history=history)

    @torch.no_grad()
    def measure(self, members: Chunk, known: Measured | None) -> Measured | None:
        """What the model's error is like after some `members`, unless that is `known`."""
        dynamics, method = self.workspace.dynamics, self.config.method
        assert dynamics is not None and method is not None
        history, hidden = self._on_device(members)
        noise = Noise.seeded(0, "measure", len(history), self.device)
        context = Context(self.config.steps[0], noise, hidden)
        return measure(dynamics, history, context, method.steers, known)

    def _forecast(self, method: Filter, step: Step) -> Forecast:
        """The filter's forecast. Categories ride with the hidden state, which no update changes."""
        forecast, workspace = method.forecast(self.particles, step), self.workspace
        if not isinstance(forecast, Forecast):
            raise TypeError(f"the forecast of {method!r} must be a Forecast")
        given = workspace.holding_categories(forecast.particles)
        history = workspace.unwrapped(given.history, self.comm)
        if history is given.history and given is forecast.particles:
            return forecast
        return replace(forecast, particles=replace(given, history=history))

    def _analyse(
        self, method: Filter, forecast: Forecast, obs: ObsSpace | None, step: Step
    ) -> Particles:
        prior, analysis = forecast.particles, method.analyse(forecast, obs, step)
        analysis = step.checked(analysis, prior.state, prior.hidden.keys() - {CATEGORIES}, method)
        hidden = dict(analysis.hidden)
        if (values := hidden.pop(CATEGORIES, None)) is None:
            return analysis
        return replace(
            analysis,
            history=self.workspace.with_categories(analysis.history, values),
            hidden=hidden,
        )

    def _record(self, analysis: Particles, step: Step, k: int) -> StepResult:
        """Keep the analysis, both as the filter carries it and with equal weights."""
        history = self.workspace.bounded(analysis.history[:, -self.config.frames :], self.comm)
        self.particles = self._resampled = Particles(history, analysis.log_weights, analysis.hidden)
        self.learnt = step.learnt
        if self.config.model is None:
            self.learnt = replace(self.learnt, checksum=self._checksum())
        weights = None
        if analysis.log_weights is not None:
            weights = to_numpy(analysis.log_weights)
            step.diagnostics.setdefault("ess", effective_size(weights))
            ancestors = resample(analysis.log_weights, step.noise.at("output"))
            self._resampled = self.particles.resampled(ancestors, self.comm)
        result = StepResult(step.diagnostics, Restart(weights), [*analysis.hidden], step.warnings)
        if self.screening is not None:
            check = self.screening.background_check
            rejections = check.consecutive_rejections.copy()
            result.restart = Restart(weights, rejections, self.learnt.to_json())
            result.feedback, result.report_warnings = check.table.feedback(k), dict(check.warnings)
        return result

    def chunk(self, members: slice) -> tuple[Chunk, Chunk]:
        """Some of this process's members: as the filter carries them, and equally weighted."""
        own = slice(members.start - self.comm.local.start, members.stop - self.comm.local.start)

        def on_host(particles: Particles) -> Chunk:
            hidden = {name: to_numpy(value[own]) for name, value in particles.hidden.items()}
            return Chunk(to_numpy(particles.history[own]), hidden)

        carried = packed(self.particles, self._start)
        weighted = on_host(carried)
        return weighted, weighted if self._resampled is carried else on_host(self._resampled)

    def chunks(self) -> Iterator[tuple[slice, Chunk, Chunk]]:
        """Every `chunk`, with its members."""
        return ((members, *self.chunk(members)) for members in self.config.chunks(self.comm.local))

    @torch.no_grad()
    def trial_step(self, member: Chunk) -> tuple[np.ndarray, float]:
        """One member's next state under fixed noise, and the rounding of the products in it.

        By these a store knows its model.
        A model with hidden state takes a second step, so that this has an effect.
        """
        dynamics, (history, hidden) = self.workspace.dynamics, self._on_device(member)
        assert dynamics is not None
        time, noise = self.config.steps[0], Noise.seeded(0, "identity", 1, self.device)
        noise = replace(noise, on_host=True)
        x, hidden = dynamics.step(history, Context(time, noise, hidden))
        if hidden:
            history = torch.cat([history, x[:, None]], 1)
            x = dynamics.step(history, Context(time, noise.at("again"), hidden))[0]
        return to_numpy(x), max(product_rounding(self.device), dynamics.model.traits.rounding)

    def _on_device(self, chunk: Chunk) -> tuple[Tensor, dict[str, Tensor]]:
        hidden = {name: to_tensor(value, self.device) for name, value in chunk.hidden.items()}
        return to_tensor(chunk.history, self.device), hidden

    def _noise(self, time: StepTime) -> Noise:
        """Keyed by a rounded time, so that a continued run draws the same."""
        ticks = (
            _TICKS / self.config.model.traits.dt if self.config.model else 1e6
        )  # in a unit of time
        return self.noise.at(0 if np.isnan(time.numeric_end) else round(time.numeric_end * ticks))
