"""A run's description, and what passes between its steps. All of it can be sent to a worker."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import xarray as xr

from xda import cf
from xda.bridge import Layout, StateDescription
from xda.filters import Filter, Measured, Situation, Workspace
from xda.matching import ObsTable, TimeSteps
from xda.models import Dynamics, Forcings, Model, Parameter, Prior, StepTime
from xda.observations import Observations, QualityControl
from xda.screening import Bias, check_bounds, check_heights

_CHUNK_BYTES = 64_000_000  # read, sent or written at a time, so that no process needs all members
_ROUNDING = 1e-4  # of a step


@dataclass(frozen=True, eq=False)
class RunConfig:
    """All that defines a run but the members' values. A forecast has no `method`."""

    state: StateDescription
    members: int
    model: Model | None
    seed: int
    device: str | torch.device | None
    batch: int | None
    bounds: tuple[np.ndarray, np.ndarray] | None
    spacing: float
    labels: xr.DataArray  # of the members
    prior: Prior | None = None  # without a model: what each step's members are drawn from
    forcings: Forcings | None = None
    steps: list[StepTime] = field(default_factory=list)
    method: Filter | None = None
    observations: list[Observations] = field(default_factory=list)
    qc: QualityControl | None = None
    categories: list[str] = field(default_factory=list)  # variables that no filter may change
    frames_back: int = 0  # the steps that reports reach back
    limits: tuple[np.ndarray, np.ndarray] | None = None  # the caller's `bounds` and the quantities'
    assimilated: np.ndarray | None = None  # see `TimeSteps`
    patterns: np.ndarray | None = None  # of a history's covariance
    learn_errors: bool = True
    parameters: dict[str, Parameter] = field(default_factory=dict)
    biases: dict[str, Bias] = field(default_factory=dict)
    keep: float = 0.0  # the length of time by which a store may go back

    @property
    def layout(self) -> Layout:
        """That of a state."""
        return self.state.layout

    @property
    def source(self) -> Model | None:
        """What gives each step's background: the model or the prior, if there is one."""
        return self.model or self.prior

    @property
    def lag(self) -> int:
        """The steps after which a state is final."""
        return self.method.lag if self.method else 0

    @property
    def needed_frames(self) -> int:
        """Those that the model and the reports read."""
        return max(self.model.frames if self.model else 1, self.frames_back)

    @property
    def frames(self) -> int:
        """The frames that the particles carry."""
        return max(self.needed_frames, self.lag + 1)

    def oldest_step(self, last: int) -> int:
        """The first step that a store can take again, once it has finished step `last`."""
        if self.method is None:
            return last + 1
        earliest = (
            self.steps[last].numeric_end - self.keep - _ROUNDING * min(self.spacing, self.keep)
        )
        first = last
        while first and self.steps[first - 1].numeric_end >= earliest:
            first -= 1
        return first

    def situation(self, measured: Measured | None) -> Situation:
        """What the filter's choices depend on."""
        template = self.layout.template[self.layout.names]
        return Situation(
            model=self.source,
            members=self.members,
            on_grid=bool(self.layout.grid.dims),
            located=bool(self.state.space.size),
            layered=bool(cf.vertical_dims(template)),
            measured=measured,
            history=self.patterns is not None,
            learn_errors=self.learn_errors,
            lag=self.lag,
            parameters=tuple(self.parameters),
            leans=self.method is not None and self.method.steers,
        )

    def workspace(self, device: torch.device, dynamics: Dynamics | None) -> Workspace:
        """What one process keeps for the filter."""
        return Workspace(
            self.layout, device, dynamics, self.limits, self.categories, self.needed_frames
        )

    def chunks(self, members: slice, frames: int | None = None) -> list[slice]:
        """`members` in runs that are small enough to hold at once."""
        length = max(_CHUNK_BYTES // ((frames or self.frames) * self.layout.nbytes), 1)
        starts = range(members.start, members.stop, length)
        return [slice(start, min(start + length, members.stop)) for start in starts]

    def obs_table(self, device: torch.device) -> ObsTable:
        """The reports, not yet matched to the steps."""
        return ObsTable(self.observations, self.state, device)

    def match(self, table: ObsTable) -> ObsTable:
        """`table`, matched to the steps and checked as far as can be without a forecast."""
        times = np.array([step.numeric_end for step in self.steps])
        origin = float(cf.to_number(self.steps[0].start)) if self.model else None
        table.match(TimeSteps(times, self.spacing, origin, self.assimilated))
        if self.qc is not None and self.qc.height is not None:
            check_heights(table, self.qc.height)
        if self.qc is not None and self.bounds is not None:
            check_bounds(table, *self.bounds)
        return table


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some members in the host's memory: their history (member, frame, size) and hidden state."""

    history: np.ndarray
    hidden: dict[str, np.ndarray] = field(default_factory=dict)

    def take(self, members: slice) -> "Chunk":
        """Some of the members."""
        return Chunk(self.history[members], {k: v[members] for k, v in self.hidden.items()})

    @staticmethod
    def join(chunks: Sequence["Chunk"]) -> "Chunk":
        """The members of all `chunks`, in order."""
        hidden = {k: np.concatenate([c.hidden[k] for c in chunks]) for k in chunks[0].hidden}
        return Chunk(np.concatenate([chunk.history for chunk in chunks]), hidden)


@dataclass(frozen=True, eq=False)
class Restart:
    """What passes from one step to the next, besides the members.

    `learnt` is what the filter has found out about its settings, as JSON can hold it. What was
    `measured` of the model is the same throughout, so no store keeps it.
    """

    log_weights: np.ndarray | None = None
    learnt: dict[str, Any] | None = None
    measured: Measured | None = None


@dataclass(eq=False)
class StepResult:
    """What a step tells the run. `feedback` is the fate, background and spread of its reports."""

    diagnostics: dict[str, float]
    restart: Restart
    hidden: list[str]  # the names of the model's hidden state
    ensemble_warnings: list[str]
    feedback: tuple[np.ndarray, ...] = ()
    report_warnings: dict[str, str] = field(default_factory=dict)
