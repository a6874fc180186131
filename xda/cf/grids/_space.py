"""Positions and distances, for localising, thinning and comparing neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xda.cf._axes import find_all, period_of, vertical_dims, vertical_units
from xda.cf._units import compatible, convert, split, units_of
from xda.cf.grids._grid import Axis, Grid, find_grid, grid_mapping
from xda.cf.grids._sphere import EARTH_RADIUS, arc, chord, unit_vectors, wrapped
from xda.support import warn

_SCALE_HEIGHT = 7500.0  # metres for a factor e in pressure
_MEANT_KM = 5000  # a larger number is a way to say: everywhere


@dataclass(frozen=True, eq=False)
class Locations:
    """Where some values are: `points` (value, axis) and `heights` (value,), NaN if unknown."""

    points: np.ndarray
    heights: np.ndarray

    def take(self, index: np.ndarray) -> "Locations":
        """Some of the locations."""
        return Locations(self.points[index], self.heights[index])

    @property
    def located(self) -> np.ndarray:
        """Which of the locations have a horizontal position."""
        return np.isfinite(self.points).all(1) & bool(self.points.shape[1])


class Space:
    """The space that a state lives in: the sphere, in km, or a plane or line in its own units.

    Heights are −log(pressure), height over the scale height, or else the coordinate itself.
    """

    def __init__(self, template: xr.Dataset, grid: Grid) -> None:
        self.template, self.grid = template, grid
        self.sphere = grid.on_earth
        self.axes = grid.axes
        numeric = [str(d) for d in template.dims if template[d].dtype.kind in "fiu"]
        if not grid.dims and len(numeric) == 1 and not vertical_dims(template):
            line = template[numeric[0]].variable
            self.axes = [Axis(numeric[0], line.values.astype(float), period_of(numeric[0], line))]
        self.size = 3 if self.sphere else len(self.axes)
        own = units_of(template[self.axes[0].dim]) if self.axes else None
        self.units = "km" if self.sphere else own

    def coordinates(self, array: xr.DataArray) -> list[xr.Variable]:
        """Variables for each axis and then height, which broadcast against `array`."""
        unknown = xr.Variable((), np.nan)
        axes = [unknown] * self.size
        if self.sphere:
            lon, lat = self._lon_lat(array)
            if lon is not None and lat is not None:
                sizes = {**lon.sizes, **lat.sizes}
                vectors = unit_vectors(lon.set_dims(sizes).values, lat.set_dims(sizes).values)
                axes = [xr.Variable(list(sizes), vectors[..., k]) for k in range(3)]
        elif all(axis.dim in array.coords or axis.dim in array.dims for axis in self.axes):
            axes = [array[axis.dim].variable.to_base_variable() for axis in self.axes]
        flat = array.name in self.template and not vertical_dims(self.template[array.name])
        for name in [] if flat else find_all(array, "vertical"):
            if array[name].ndim or vertical_dims(self.template):
                return [*axes, _height(array[name])]
        return [*axes, unknown]

    def _lon_lat(self, array: xr.DataArray) -> tuple[xr.Variable | None, xr.Variable | None]:
        mapping = grid_mapping(self.template)
        if mapping:
            array = array.assign_coords(_mapping=((), 0, mapping))
        grid = find_grid(array)
        if grid.lon is not None:
            return grid.lon, grid.lat
        if grid.angular:
            x, y = (xr.Variable(*(a.dim, a.values) if a else ((), 0.0)) for a in (grid.x, grid.y))
            return x, y
        lon, lat = (find_all(array, role) for role in ("longitude", "latitude"))
        if lon and (lat or self.grid.y is None):
            return array[lon[0]].variable, array[lat[0]].variable if lat else xr.Variable((), 0.0)
        return None, None

    def length(self, value: Any, what: str) -> float:
        """A distance in this space's units. On the sphere a bare number is in degrees of arc."""
        number, units = split(value, what)
        if not 0 < float(number) <= np.inf:
            raise ValueError(f"{what} must be positive, not {value!r}")
        if self.sphere and units is None and self.grid.crs is not None and not self.grid.angular:
            units = units_of(self.template[self.axes[0].dim]) or "m"
        if self.sphere and units is None and 180 < float(number) <= _MEANT_KM:
            warn(f"{what} is {value} degrees, round the whole Earth: was '{value} km' meant?")
        if self.sphere and (units is None or compatible(units, "degree")):
            return convert(float(number), units, "degree", what) * (np.pi * EARTH_RADIUS) / 180
        if units and not self.units:
            raise ValueError(f"{what} is {value!r}, but the grid has no units: give a plain number")
        return convert(float(number), units, self.units, what)

    def tree(self, points: np.ndarray) -> cKDTree:
        """A search tree over `points`; give it `self.wrap`ped points and `self.chord`s."""
        periods = None if self.sphere else [axis.period or 0 for axis in self.axes]
        return cKDTree(self.wrap(points), boxsize=periods if periods and any(periods) else None)

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Points within one period of each periodic axis."""
        points = points.copy()
        for k, axis in enumerate([] if self.sphere else self.axes):
            if axis.period:
                points[:, k] = points[:, k] % axis.period % axis.period  # -1e-20 % p is p
        return points

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The distances between points (..., axis), which broadcast against each other."""
        gaps = a - b
        for k, axis in enumerate([] if self.sphere else self.axes):
            gaps[..., k] = wrapped(gaps[..., k], axis.period) if axis.period else gaps[..., k]
        return self.distance(np.linalg.norm(gaps, axis=-1))

    def chord(self, distance: float) -> float:
        """A distance as a search tree measures it."""
        return chord(distance) if self.sphere else distance

    def distance(self, chords: np.ndarray) -> np.ndarray:
        """The inverse of `chord`."""
        return arc(chords) if self.sphere else chords


def _height(coord: xr.DataArray) -> xr.Variable:
    units, values = vertical_units(coord), coord.values.astype(float)
    if compatible(units, "Pa"):
        pressure = convert(values, units, "Pa", "the level")
        values = -np.log(np.where(pressure > 0, pressure, np.nan) / 1e5)
    elif compatible(units, "m"):
        values = convert(values, units, "m", "the level") / _SCALE_HEIGHT
    return xr.Variable(coord.dims, values)
