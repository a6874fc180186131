"""The caller's ensemble: its members, times and layout."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.bridge._layout import Layout
from xda.bridge._settings import state_bounds


@dataclass(frozen=True, eq=False)
class StateDescription:
    """What reports are matched to. `time` is a scalar coordinate, as the caller labels time."""

    layout: Layout
    calendar: str | None
    time: xr.DataArray | None
    periods: dict[str, cf.Periods]  # of the variables that hold sums or means
    frames: tuple[tuple[float, xr.Dataset], ...] = ()  # of a moving nest: positions and orography

    @property
    def space(self) -> cf.Space:
        """The space that the state lives in."""
        return cf.Space(self.layout.template, self.layout.grid)


class LabelledEnsemble:
    """An ensemble's Dataset, with its member dimension, time axis and layout."""

    def __init__(self, ds: xr.Dataset) -> None:
        ds = plain_ensemble(ds)
        self.ds = ds
        self.member = cf.member_dim(ds)
        self.time = cf.find_time(ds)
        self.count = ds.sizes[self.member]
        self.calendar = None if self.time is None else cf.calendar_of(self.time.values)
        self.numeric_times = (
            np.array([np.nan]) if self.time is None else cf.to_number(self.time.values)
        )
        if self.time is not None and np.isnan(self.numeric_times).any():
            raise ValueError(f"the ensemble's {self.time.name!r} has a missing value")
        self.layout = Layout.of(ds, what="the ensemble")

    @property
    def last_time(self) -> xr.DataArray | None:
        """The last time, as a scalar coordinate."""
        return xr.DataArray(self.time.values[-1], name=self.time.name) if self.time else None

    def described(self) -> StateDescription:
        """All that reports need to know of it."""
        dim = cf.moving_dim(self.ds)
        frames = []
        if dim is not None:
            for k, time in enumerate(self.numeric_times):
                frames.append((time, _positions(self.ds.isel({dim: k, self.member: 0}))))
        periods = cf.periods_of(self.ds)
        return StateDescription(self.layout, self.calendar, self.last_time, periods, tuple(frames))

    def limits(
        self, bounds: Mapping[str, tuple[object, object]] | None, stepped: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Its `state_bounds`. One member alone has just the caller's: it cannot keep its mean.

        Unless it is `stepped` by a model, a variable without spread passes through unchanged.
        """
        if self.count == 1:
            return state_bounds(self.layout, bounds, self.layout.names)
        fixed = [] if stepped else [k for k in self.layout.names if not self._has_spread(k)]
        return state_bounds(self.layout, bounds, fixed)

    def _has_spread(self, name: str) -> bool:
        """Whether a variable's members differ at the last time."""
        last = {self.time.dim: -1} if self.time and self.time.dim else {}
        variable = self.ds.variables[name].isel(last, missing_dims="ignore")
        first = variable[{self.member: 0}].compute()
        return not all(first.equals(variable[{self.member: k}]) for k in range(1, self.count))

    @property
    def origin(self) -> Any:
        """The latest time, which a model starts from."""
        if self.time is None:
            return None
        return self.time.values[self.numeric_times.argmax()]

    @property
    def spacing(self) -> float:
        """The least gap between the ensemble's times."""
        return float(np.diff(np.sort(self.numeric_times)).min(initial=np.inf))


def _positions(frame: xr.Dataset) -> xr.Dataset:
    """Where a moving nest lies at one time, with its orography if it has one."""
    grid = cf.find_grid(frame)
    positions = xr.Dataset(coords={"longitude": grid.lon, "latitude": grid.lat})
    ground = cf.orography(frame, grid.dims)
    return positions if ground is None else positions.assign(orog=ground.variable)


def plain_ensemble(ds: xr.Dataset) -> xr.Dataset:
    """`ds` without an earlier run's diagnostics, and with its units in attributes."""
    ds = cf.as_dataset(ds, "the ensemble")
    cf.member_dim(ds)
    start = cf.single_start(ds)
    if start:
        ds = ds.squeeze(start)
    return cf.dequantified(ds.drop_vars(cf.diagnostic_names(ds)))


def without_members(ds: xr.Dataset, static: list[str]) -> xr.Dataset:
    """`ds` with one copy of each `static` field, which every member must have alike."""
    member = cf.find_member(ds)
    for name in (name for name in static if member in ds[name].dims):
        first = ds[name].isel({member: 0}, drop=True)
        if not ds[name].variable.broadcast_equals(first.variable):
            raise ValueError(f"{name!r} differs between the members, but is static to the model")
        ds = ds.assign({name: first})
    return ds
