"""Satellite swaths."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import cKDTree

from xda._checks import listing, names, positive, whole, within
from xda.cf._axes import vertical_dims, vertical_units
from xda.cf._calendar import DAY, PLAIN, calendar_of, duration, to_number
from xda.cf._conform import conform
from xda.cf._grid import Grid, find_grid
from xda.cf._interpolation import to_matrix, vertical_weights
from xda.cf._labels import match_dim, match_labels
from xda.cf._sphere import EARTH_RADIUS, unit_vectors
from xda.cf._time import find_time
from xda.cf._units import conversion, magnitude
from xda.operators._base import chosen_variables
from xda.operators._stations import levels_and_units
from xda.operators._stencil import Plan, Stencil, StencilOperator


@dataclass(frozen=True)
class Orbit:
    """A circular, sun-synchronous orbit. The defaults are those of a polar weather satellite.

    Args:
        inclination: degrees between the orbit and the equator.
        period: the time of one revolution.
        swath: the width of the band that is seen; a bare number is in km.
        window: the length of track, centred on the state's time, that counts as seen at it.
        node: the longitude of the northbound equator crossing at 1970-01-01 00 UTC.
        satellites: how many share the work, on evenly spread orbital planes.
    """

    inclination: float = 98.7
    period: Any = "101 min"
    swath: Any = "1500 km"
    window: Any = "3 h"
    node: float = 0.0
    satellites: int = 1

    def __post_init__(self) -> None:
        within("inclination", self.inclination, 0, 180)
        whole("satellites", self.satellites)
        positive("swath", magnitude(self.swath, "km", "swath"))
        for name in ("period", "window"):
            seconds, dated = duration(getattr(self, name), name)
            if not dated or not seconds > 0:
                raise ValueError(f"{name} must be a length of time, such as '100 min'")

    def _sees(self, points: np.ndarray, seconds: float) -> np.ndarray:
        """Which unit vectors (..., 3) lie within half a swath of the ground track."""
        period, window = (duration(t, "")[0] for t in (self.period, self.window))
        reach = magnitude(self.swath, "km", "swath") / 2 / EARTH_RADIUS
        count = int(window / period * 2 * np.pi / reach * 8) + 2
        times = seconds + np.linspace(-window / 2, window / 2, count)
        along, tilt = 2 * np.pi * times / period, np.radians(self.inclination)
        lat = np.degrees(np.arcsin(np.sin(tilt) * np.sin(along)))
        lon = (
            np.degrees(np.arctan2(np.cos(tilt) * np.sin(along), np.cos(along))) - 360 * times / DAY
        )
        planes = self.node + 180 * np.arange(self.satellites)[:, None] / self.satellites
        track = cKDTree(unit_vectors(lon + planes, lat).reshape(-1, 3))
        limit = 2 * np.sin(min(reach, np.pi) / 2)
        return np.isfinite(track.query(np.nan_to_num(points), distance_upper_bound=limit)[0])


class SatelliteBands(StencilOperator):
    """Values on the grid within a satellite's swath, and NaN outside it.

    Args:
        variables: what is observed.
        orbit: an `Orbit`, or a mapping of its arguments. It is the default unless there is a mask.
        mask: a boolean DataArray on the grid, True where values are seen. With an orbit, both
            apply.
        levels: observe these levels, interpolated in log pressure.
        channels: observe y_c = Σ_l w_cl x_l / Σ_l w_cl instead, along a `channel` dimension. The
            weighting functions w are a DataArray over channel and level, or a mapping from each
            channel's name to its weights on the state's levels.
    """

    def __init__(
        self,
        variables: str | Iterable[str],
        *,
        orbit: Orbit | Mapping[str, Any] | None = None,
        mask: Any = None,
        levels: Any = None,
        channels: Any = None,
    ) -> None:
        if levels is not None and channels is not None:
            raise ValueError("give either levels or channels, not both")
        if isinstance(orbit, Mapping) or (orbit is None and mask is None):
            orbit = Orbit(**(orbit or {}))
        if orbit is not None and not isinstance(orbit, Orbit):
            raise TypeError(f"orbit must be an xda.operators.Orbit, not {type(orbit).__name__}")
        self._variables, self._orbit, self._mask = names(variables), orbit, mask
        self._levels = None if levels is None else levels_and_units(levels)
        self._channels = channels
        self._timed = orbit is not None

    def __repr__(self) -> str:
        return f"SatelliteBands({self._variables}, {'moving' if self._orbit else 'fixed'})"

    def _plan(self, ds: xr.Dataset) -> Plan:
        observed = chosen_variables(ds, self._variables)
        stencils = dict.fromkeys(observed, Stencil.identity())
        coords: dict[Hashable, Any] = {}
        if self._levels is not None or self._channels is not None:
            layered = [name for name in observed if vertical_dims(ds[name])]
            if not layered:
                raise ValueError(
                    f"levels and channels need a vertical dimension in {listing(observed)}"
                )
            for name in layered:
                coord = ds[vertical_dims(ds[name])[0]]
                stencils[name], new = (
                    self._at_levels(coord) if self._levels else self._sounder(coord)
                )
                coords |= new
        return Plan(stencils, coords, self._seen(ds, find_grid(ds), ds[observed[0]]))

    def _at_levels(self, coord: xr.DataArray) -> tuple[Stencil, dict[Hashable, Any]]:
        assert self._levels is not None
        units = vertical_units(coord)
        levels = self._levels[0] * conversion(self._levels[1], units, "the levels")[0]
        matrix = to_matrix(vertical_weights(coord.values, levels, units), coord.size)
        if not matrix.sum(1).all():
            outside = listing(levels[matrix.sum(1) == 0])
            raise ValueError(f"levels {outside} lie outside the state's: {listing(coord.values)}")
        stencil = Stencil(coord.dims, {coord.name: len(levels)}, matrix, least=0.4999)
        return stencil, {coord.name: (coord.dims, levels, coord.attrs)}

    def _sounder(self, coord: xr.DataArray) -> tuple[Stencil, dict[Hashable, Any]]:
        given = self._channels
        if isinstance(given, xr.DataArray):
            dim = match_dim(coord.name, coord, given)
            given = given.expand_dims("channel") if given.ndim == 1 else given
            if dim is None or given.ndim != 2:
                raise ValueError(f"channels needs the dimensions 'channel' and {coord.name!r}")
            given = given.transpose(..., dim)
            labels, rows = given[given.dims[0]].values, [_on_levels(row, coord) for row in given]
        elif isinstance(given, Mapping):
            labels, rows = np.array(list(given)), [_on_levels(row, coord) for row in given.values()]
        else:
            rows = [_on_levels(row, coord) for row in np.atleast_2d(given)]
            labels = np.arange(len(rows))
        weights = np.array(rows)
        if not ((weights >= 0).all() and (weights.sum(1) > 0).all()):
            raise ValueError("weighting functions must not be negative, NaN or zero throughout")
        peak = (
            "channel",
            coord.values[weights.argmax(1)],
            coord.attrs | {"positive": coord.attrs.get("positive", "down")},
        )
        if vertical_units(coord):
            peak[2]["units"] = vertical_units(coord)
        stencil = Stencil(
            coord.dims, {"channel": len(rows)}, sparse.csr_array(weights), least=0.4999
        )
        return stencil, {"channel": labels, "peak": peak}

    def _seen(self, ds: xr.Dataset, grid: Grid, like: xr.DataArray) -> xr.Variable:
        seen = xr.Variable((), True)
        if self._mask is not None:
            mask = (
                self._mask
                if isinstance(self._mask, xr.DataArray)
                else xr.DataArray(self._mask, dims=grid.dims)
            )
            others = [d for d in like.dims if d not in grid.dims or not match_dim(d, like, mask)]
            seen = conform(mask, like, "the mask", others).variable.fillna(0).astype(bool)
            if not set(seen.dims) <= set(grid.dims):
                raise ValueError(f"the mask must lie on the grid {grid.dims}, not {seen.dims}")
        if self._orbit is None:
            return seen
        time = find_time(ds)
        if grid.lon is None or time is None or calendar_of(time.values) == PLAIN:
            raise ValueError("an orbit needs longitude, latitude and dates; otherwise give a mask")
        swaths = [self._orbit._sees(grid.vectors, t) for t in to_number(time.values)]
        if time.dim is None:
            return seen & xr.Variable(grid.dims, swaths[0])
        return seen & xr.Variable((time.dim, *grid.dims), np.array(swaths))


def _on_levels(weights: Any, coord: xr.DataArray) -> np.ndarray:
    """One weighting function on the state's levels. Levels that it does not name weigh nothing."""
    if isinstance(weights, Mapping):
        weights = xr.DataArray(list(weights.values()), {"at": ("at", list(weights), coord.attrs)})
    if isinstance(weights, xr.DataArray) and weights.dims[0] in weights.coords:
        index = match_labels(coord, weights[weights.dims[0]])
        if (index < 0).any():
            missing = listing(weights[weights.dims[0]].values[index < 0])
            raise ValueError(f"a channel weighs the levels {missing}, which the state lacks")
        return np.bincount(index, weights.values, coord.size)
    if np.shape(weights) != coord.shape:
        raise ValueError(f"a channel needs one weight for each of the {coord.size} levels")
    return np.asarray(weights, dtype=float)
