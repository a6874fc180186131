"""One assimilation cycle of one process's members: forecast, screen, analyse, record."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xda import cf
from xda.bridge import choose_device, few_members, product_rounding, to_numpy, to_tensor
from xda.cycling._config import Chunk, Restart, RunConfig, StepResult
from xda.cycling._declaration import DeclarationCheck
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
    ParameterSpread,
    Particles,
    Step,
    Window,
    effective_size,
    measure,
    resample,
)
from xda.matching import ObsTable
from xda.models import Context, Dynamics, StepTime
from xda.observations import DISBELIEVED, Fate
from xda.screening import MIN_REPORTS, Screening

_TICKS = 720  # times are rounded to this many ticks a model step: usual fractions are whole


def member_checksums(state: Tensor) -> Tensor:
    """For each member, a sum over its state that no model conserves."""
    ramp = torch.linspace(1, 2, state.shape[1], dtype=torch.float64, device=state.device)
    return torch.cat([(ramp * few).square_().nansum(1) for few in few_members(state)])


class Cycle:
    """One process's members, and the means to take them through a step."""

    def __init__(
        self, config: RunConfig, comm: Communicator, table: ObsTable | None = None
    ) -> None:
        self.config = config
        self.comm = comm
        self.device = choose_device(config.device)
        dynamics = None
        if config.source is not None:
            dynamics = Dynamics(
                config.source,
                config.layout,
                self.device,
                config.batch,
                config.labels,
                config.forcings,
            )
            dynamics.check_memory(config.method is not None and config.method.differentiates)
        self.workspace = config.workspace(self.device, dynamics)
        self._adopted = False
        self._declaration: DeclarationCheck | None = None
        purpose = "assimilate" if config.method else "forecast"
        self.noise = Noise.seeded(config.seed, purpose, config.members, self.device).take(
            comm.local
        )
        self.screening = None
        if config.observations:
            table = table or config.match(config.obs_table(self.device))
            self.screening = Screening(table, config.qc, dynamics, config.biases)
        self._parameter_spread = None
        if config.parameters:
            self._parameter_spread = ParameterSpread(config.layout, config.parameters, self.device)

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
            kinds = self.screening.background_check.kinds.descriptions
            self.learnt = self.learnt.for_kinds(kinds, self.config.learn_errors)

    def outgrown(self) -> bool:
        """One process stays one."""
        return False

    @torch.no_grad()
    def advance(self, k: int) -> StepResult:
        """Take step k."""
        config = self.config
        method = config.method
        screening = self.screening
        time = config.steps[k]
        step = Step(time, self._noise(time), self.comm, self.workspace, learnt=self.learnt)
        step.checks_background = config.qc is not None and config.qc.threshold is not None
        rows = np.zeros(0, int)
        if method is not None and screening is not None:
            if k == 0:
                self._declaration = self._new_declaration_check()
                self._analyse_start(method, screening, step)
            earlier_frames = self.particles.history.shape[1] - (0 if config.model else 1)
            rows = screening.usable(k, earlier_frames)

        start, since = self._start or (self.particles, 0)
        looks_back = config.model is not None and method is not None and method.looks_back
        if method is None or screening is None or not rows.size:
            self._start = (start, since + 1) if looks_back else None
            return self._record(step.forecast(self.particles), step, k)

        self._start = None
        if looks_back:
            between = [(time, self._noise(time)) for time in config.steps[k - since : k]]
            step.window = Window(start, between, config.frames)
        step.model_error = self.learnt.factor(MODEL)
        if config.model is None:  # only a call's first analysis may follow a forecast from another
            step.cycled = not (screening.table.rows(0, k).size or self._is_last_analysis())
        return self._record(self._assimilate(method, screening, rows, step), step, k)

    def _assimilate(
        self, method: Filter, screening: Screening, rows: np.ndarray, step: Step
    ) -> Particles:
        """Forecast, screen the `rows`, and analyse."""
        analyses = step.learnt.analyses
        forecast = self._forecast(method, step)
        obs = screening.screen(rows, self.particles, forecast, step)
        if self._declaration is not None and step.workspace is self.workspace:
            so_far = [
                time for time in self.config.steps if time.numeric_end <= step.time.numeric_end
            ]
            network = screening.networks.network(rows, step.time)
            self._declaration(screening.table, rows, network, so_far)
            self._declaration = None
        if obs is None and np.isin(screening.table.fate[rows], DISBELIEVED).sum() >= MIN_REPORTS:
            step.learnt = replace(step.learnt, lost=step.learnt.lost + 1)

        prior = forecast.particles
        analysis = method.analyse(forecast, obs, step)
        analysis = step.checked(analysis, prior.state, prior.hidden.keys() - {CATEGORIES}, method)
        analysis = self.workspace.constraints.restoring_categories(analysis)
        if obs is not None and step.learnt.analyses == analyses:  # the filter learns nothing
            step.learnt = replace(step.learnt, lost=0)
        screening.record_analysis(rows, analysis, step)
        step.find_departures = None  # it refers to the step, and would keep its tensors alive
        step.match_again = None
        return analysis

    def _new_declaration_check(self) -> DeclarationCheck | None:
        """For a new run of a model that may have been wrongly declared."""
        dynamics = self.workspace.dynamics
        if dynamics is None or self.learnt.analyses or not dynamics.model.traits.doubted:
            return None
        return DeclarationCheck(dynamics, self.particles.history, self.comm)

    def _checksum(self) -> float:
        return float(self.comm.gather(member_checksums(self.particles.state)).sum())

    def _is_last_analysis(self) -> bool:
        known = self.learnt.checksum
        return known is not None and math.isclose(known, self._checksum(), rel_tol=1e-12)

    def _analyse_start(self, method: Filter, screening: Screening, first: Step) -> None:
        """Use the reports of the ensemble's own time on its members, before their `first` step."""
        config = self.config
        table = screening.table
        rows = table.usable(0)
        rows = rows[table.at_start[rows]]
        if not rows.size:
            return
        sums = self.comm.gather(self.particles.state.double().nansum(1))
        if (sums == sums[0]).all():  # copies of one state, which no report can move
            table.fate[rows] = Fate.OUTSIDE_WINDOW
            return
        if not isinstance(method, AnalysisFilter):  # it needs a step of the model to steer
            method = LETKF(
                getattr(method, "radius", None), vertical=getattr(method, "vertical", None)
            )

        start = first.time.start
        time = StepTime(start, start, float(cf.to_number(start)), first.time.calendar)
        workspace = config.workspace(self.device, None)
        workspace.adopt(replace(config.situation(None), model=None), config.patterns)
        step = Step(
            time, self._noise(time).at("start"), self.comm, workspace, first.checks_background
        )
        step.learnt = Learnt(factors=self.learnt.factors, biases=self.learnt.biases)
        step.warnings = first.warnings
        analysis = self._assimilate(method, screening, rows, step)
        history = self.workspace.constraints.bounded(analysis.history, self.comm)
        self.particles = replace(analysis, history=history)

    @torch.no_grad()
    def measure(self, members: Chunk, known: Measured | None) -> Measured | None:
        """What the model's error is like after some `members`, unless that is `known`."""
        dynamics = self.workspace.dynamics
        method = self.config.method
        assert dynamics is not None and method is not None
        history, hidden = self._on_device(members)
        noise = Noise.seeded(0, "measure", len(history), self.device)
        context = Context(self.config.steps[0], noise, hidden)
        return measure(dynamics, history, context, method.steers, known, method.differentiates)

    def _forecast(self, method: Filter, step: Step) -> Forecast:
        """The filter's forecast. Categories ride with the hidden state, which no update changes."""
        forecast = method.forecast(self.particles, step)
        workspace = self.workspace
        if not isinstance(forecast, Forecast):
            raise TypeError(f"the forecast of {method!r} must be a Forecast")
        held = workspace.constraints.holding_categories(forecast.particles)
        history = workspace.constraints.unwrapped(held.history, self.comm)
        if history is held.history and held is forecast.particles:
            return forecast
        return replace(forecast, particles=replace(held, history=history))

    def _record(self, analysis: Particles, step: Step, k: int) -> StepResult:
        """Keep the analysis, both as the filter carries it and with equal weights."""
        if self._parameter_spread is not None:
            analysis = self._parameter_spread(self.particles, analysis, step)
        history = self.workspace.constraints.bounded(
            analysis.history[:, -self.config.frames :], self.comm
        )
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
        restart = Restart(weights, self.learnt.to_json() if self.config.method else None)
        result = StepResult(step.diagnostics, restart, [*analysis.hidden], step.warnings)
        if self.screening is not None:
            result.feedback = self.screening.table.feedback(k)
            result.report_warnings = dict(self.screening.background_check.warnings)
        return result

    def chunk(self, members: slice) -> tuple[Chunk, Chunk]:
        """Some of this process's members: as the filter carries them, and equally weighted."""
        local = slice(members.start - self.comm.local.start, members.stop - self.comm.local.start)

        def on_host(particles: Particles) -> Chunk:
            hidden = {name: to_numpy(value[local]) for name, value in particles.hidden.items()}
            return Chunk(to_numpy(particles.history[local]), hidden)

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
        dynamics = self.workspace.dynamics
        history, hidden = self._on_device(member)
        assert dynamics is not None
        time = self.config.steps[0]
        noise = Noise.seeded(0, "identity", 1, self.device)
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
        model = self.config.model
        ticks = _TICKS / model.traits.dt if model else 1e6  # in a unit of time
        return self.noise.at(0 if np.isnan(time.numeric_end) else round(time.numeric_end * ticks))
