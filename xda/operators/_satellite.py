"""Where a satellite looks, and what it sees there."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import cKDTree

from xda import cf
from xda.operators._base import Operator, chosen_variables
from xda.operators._stations import check_level_kind
from xda.operators._stencil import (
    HALF,
    IDENTITY,
    Averaging,
    Coords,
    Stencil,
    levels_and_units,
    show_levels,
)
from xda.support import as_names, listing, positive, whole, within

Duration = str | timedelta | np.timedelta64
Weights = Mapping[float, float] | ArrayLike  # one weighting function, by level or in their order
_DENSITY = 8  # points of the track to half a swath, which makes its edge straight to 0.2%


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

    Example:
        >>> from xda.operators import Orbit, SatelliteBands
        >>> truth = xda.systems.Atmosphere().simulate(1, seed=1)
        >>> one, two = (SatelliteBands("t", orbit=Orbit(satellites=n))(truth) for n in (1, 2))
        >>> bool(two.t.count() > one.t.count())
        True
    """

    inclination: float = 98.7
    period: Duration = "101 min"
    swath: str | float = "1500 km"
    window: Duration = "3 h"
    node: float = 0.0
    satellites: int = 1

    def __post_init__(self) -> None:
        within("inclination", self.inclination, 0, 180)
        whole("satellites", self.satellites)
        positive("swath", cf.magnitude(self.swath, "km", "swath"))
        for name in ("period", "window"):
            seconds, dated = cf.duration(getattr(self, name), name)
            if not dated or not seconds > 0:
                raise ValueError(f"{name} must be a length of time, such as '100 min'")

    def _sees(self, points: np.ndarray, seconds: float) -> np.ndarray:
        """Which unit vectors (..., 3) lie within half a swath of the ground track."""
        period, window = (cf.duration(t, "")[0] for t in (self.period, self.window))
        reach = cf.magnitude(self.swath, "km", "swath") / 2
        count = int(window / period * 2 * np.pi / (reach / cf.EARTH_RADIUS) * _DENSITY) + 2
        times = seconds + np.linspace(-window / 2, window / 2, count)
        along = 2 * np.pi * times / period
        tilt = np.radians(self.inclination)
        lat = np.degrees(np.arcsin(np.sin(tilt) * np.sin(along)))
        lon = np.degrees(np.arctan2(np.cos(tilt) * np.sin(along), np.cos(along)))
        lon -= 360 * times / cf.DAY
        planes = self.node + 180 * np.arange(self.satellites)[:, None] / self.satellites
        track = cKDTree(cf.unit_vectors(lon + planes, lat).reshape(-1, 3))
        distance = track.query(np.nan_to_num(points), distance_upper_bound=cf.chord(reach))[0]
        return np.isfinite(distance)


class SatelliteBands(Operator):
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

    Example:
        >>> truth = xda.systems.Atmosphere().template
        >>> tropics = xda.operators.SatelliteBands("t", mask=abs(truth.latitude) < 20)
        >>> seen = tropics(truth).t.dropna("latitude")
        >>> bool(abs(seen.latitude).max() < 20)
        True
    """

    def __init__(
        self,
        variables: str | Iterable[str],
        *,
        orbit: Orbit | Mapping[str, Any] | None = None,
        mask: ArrayLike | None = None,
        levels: ArrayLike | None = None,
        channels: Mapping[Any, Weights] | ArrayLike | None = None,
    ) -> None:
        if levels is not None and channels is not None:
            raise ValueError("give either levels or channels, not both")
        if isinstance(orbit, Mapping) or (orbit is None and mask is None):
            orbit = Orbit(**(orbit or {}))
        if orbit is not None and not isinstance(orbit, Orbit):
            raise TypeError(f"orbit must be an xda.operators.Orbit, not {type(orbit).__name__}")
        self._variables = as_names(variables)
        self._orbit = orbit
        self._mask = mask
        self._levels = None if levels is None else levels_and_units(levels)
        self._channels = channels
        self.varies_in_time = orbit is not None

    def __repr__(self) -> str:
        parts = [repr(self._variables)]
        if self._levels is not None:
            parts.append(f"levels: {show_levels(*self._levels)}")
        if self._channels is not None:
            parts.append("through channels")
        if self._mask is not None:
            parts.append("masked")
        return self._repr(*parts, orbit=self._orbit)

    def averaging(self, ds: xr.Dataset) -> Averaging:
        observed = chosen_variables(ds, self._variables)
        stencils = dict.fromkeys(observed, IDENTITY)
        coords: Coords = {}
        if self._levels is not None or self._channels is not None:
            layered = [name for name in observed if cf.vertical_dims(ds[name])]
            if not layered:
                raise ValueError(f"levels and channels need a vertical axis in {listing(observed)}")
            for name in layered:
                coord = ds[cf.vertical_dims(ds[name])[0]]
                view = self._at_levels if self._levels else self._sounder
                stencils[name], new = view(coord)
                coords |= new
        return Averaging(stencils, coords, self._swath(ds, cf.find_grid(ds), ds[observed[0]]))

    def _at_levels(self, coord: xr.DataArray) -> tuple[Stencil, Coords]:
        assert self._levels is not None
        units = cf.vertical_units(coord)
        check_level_kind(coord, self._levels[1])
        levels = cf.convert(*self._levels, units, "the levels")
        matrix = cf.to_matrix(cf.vertical_weights(coord.values, levels, units), coord.size)
        if not matrix.sum(1).all():
            outside = listing(levels[matrix.sum(1) == 0])
            raise ValueError(f"levels {outside} lie outside the state's: {listing(coord.values)}")
        stencil = Stencil(coord.dims, {coord.name: len(levels)}, matrix, least=HALF)
        return stencil, {coord.name: (coord.dims, levels, coord.attrs)}

    def _sounder(self, coord: xr.DataArray) -> tuple[Stencil, Coords]:
        given = self._channels
        if isinstance(given, xr.DataArray):
            dim = cf.match_dim(coord.name, coord, given)
            given = given.expand_dims("channel") if given.ndim == 1 else given
            if dim is None or given.ndim != 2:
                raise ValueError(f"channels needs the dimensions 'channel' and {coord.name!r}")
            given = given.transpose(..., dim)
            labels = given[given.dims[0]].values
            rows = [_on_levels(row, coord) for row in given]
        elif isinstance(given, Mapping):
            labels = np.array(list(given))
            rows = [_on_levels(row, coord) for row in given.values()]
        else:
            rows = [_on_levels(row, coord) for row in np.atleast_2d(np.asarray(given))]
            labels = np.arange(len(rows))
        weights = np.array(rows)
        if not ((weights >= 0).all() and (weights.sum(1) > 0).all()):
            raise ValueError("weighting functions must not be negative, NaN or zero throughout")
        attrs = coord.attrs | {"positive": coord.attrs.get("positive", "down")}
        attrs |= cf.units_attr(cf.vertical_units(coord))
        peak = ("channel", coord.values[weights.argmax(1)], attrs)
        stencil = Stencil(coord.dims, {"channel": len(rows)}, sparse.csr_array(weights), least=HALF)
        return stencil, {"channel": labels, "peak": peak}

    def _swath(self, ds: xr.Dataset, grid: cf.Grid, like: xr.DataArray) -> xr.Variable:
        inside = xr.Variable((), True)
        if self._mask is not None:
            mask = self._mask
            mask = mask if isinstance(mask, xr.DataArray) else xr.DataArray(mask, dims=grid.dims)
            others = [d for d in like.dims if d not in grid.dims or not cf.match_dim(d, like, mask)]
            inside = cf.conform(mask, like, "the mask", others).variable.fillna(0).astype(bool)
            if not set(inside.dims) <= set(grid.dims):
                raise ValueError(f"the mask must lie on the grid {grid.dims}, not {inside.dims}")
        if self._orbit is None:
            return inside
        time = cf.find_time(ds)
        if grid.lon is None or time is None or cf.calendar_of(time.values) == cf.PLAIN:
            raise ValueError("an orbit needs longitude, latitude and dates; otherwise give a mask")
        swaths = [self._orbit._sees(grid.vectors, t) for t in cf.to_number(time.values)]
        if time.dim is None:
            return inside & xr.Variable(grid.dims, swaths[0])
        return inside & xr.Variable((time.dim, *grid.dims), np.array(swaths))


def _on_levels(weights: Weights, coord: xr.DataArray) -> np.ndarray:
    """One weighting function on the state's levels. Levels that it does not name weigh nothing."""
    if isinstance(weights, Mapping):
        weights = xr.DataArray(list(weights.values()), {"at": ("at", list(weights), coord.attrs)})
    if isinstance(weights, xr.DataArray) and weights.dims[0] in weights.coords:
        index = cf.match_labels(coord, weights[weights.dims[0]])
        if (index < 0).any():
            missing = listing(weights[weights.dims[0]].values[index < 0])
            raise ValueError(f"a channel weighs the levels {missing}, which the state lacks")
        return np.bincount(index, weights.values, coord.size)
    if np.shape(weights) != coord.shape:
        raise ValueError(f"a channel needs one weight for each of the {coord.size} levels")
    return np.asarray(weights, dtype=float)
