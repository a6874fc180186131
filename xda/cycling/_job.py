"""A run's description, and what passes between its steps. All of it can be sent to a worker."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
import xarray as xr

from xda.bridge._layout import Layout
from xda.cycling._reports import Reports
from xda.filters._base import Filter
from xda.models._base import Instant, Model
from xda.observations._observations import Observations
from xda.observations._quality import QualityControl

Reader = Callable[[slice], np.ndarray]  # some members' histories, (member, frame, size)


@dataclass(frozen=True, eq=False)
class Job:
    """All that defines a run but the members' values. A forecast has no `method`."""

    layout: Layout
    members: int
    model: Model | None
    seed: int
    device: str | torch.device | None
    batch: int | None
    bounds: tuple[np.ndarray, np.ndarray] | None
    calendar: str | None
    time: xr.DataArray | None  # a scalar coordinate, as the caller labels time
    spacing: float
    instants: list[Instant] = field(default_factory=list)
    method: Filter | None = None
    sets: list[Observations] = field(default_factory=list)
    qc: QualityControl | None = None

    @property
    def lag(self) -> int:
        """The steps after which a state is final."""
        return self.method._lag if self.method else 0

    @property
    def frames(self) -> int:
        """The frames that the particles carry."""
        return max(self.model.frames if self.model else 1, self.lag + 1)

    @property
    def state_bytes(self) -> int:
        """The size of one frame of one member."""
        return self.layout.size * self.layout.dtype.itemsize

    def reports(self, device: torch.device) -> Reports:
        """The reports, not yet matched to the steps."""
        return Reports(self.sets, self.layout, self.calendar, self.time, device)

    def match(self, reports: Reports) -> Reports:
        """`reports`, matched to the steps."""
        reports.match(np.array([instant.number for instant in self.instants]), self.spacing)
        if self.qc is not None and self.bounds is not None:
            reports.check_bounds(*self.bounds)
        return reports


@dataclass(frozen=True, eq=False)
class Carry:
    """What passes from one step to the next, besides the members."""

    log_weights: np.ndarray | None = None
    strikes: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a step reports. `verdicts` are the fate, background and spread of its reports."""

    diagnostics: dict[str, float]
    carry: Carry
    verdicts: tuple[np.ndarray, ...] = ()
    ensemble_warnings: list[str] = field(default_factory=list)
    report_warnings: dict[str, str] = field(default_factory=dict)
