"""Positions and distances, for localising, thinning and comparing neighbours."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xda.cf._axes import find_all, is_pressure, period_of, vertical_dims, vertical_units
from xda.cf._units import compatible, convert, split, units_of
from xda.cf._vertical import VerticalField, as_depth, is_depth, vertical_field
from xda.cf.grids._grid import Axis, Grid, find_grid, grid_mapping
from xda.cf.grids._interpolation import horizontal_weights
from xda.cf.grids._sphere import EARTH_RADIUS, arc, chord, unit_vectors, wrapped
from xda.cf.quantities._lookup import is_surface, orography

_SCALE_HEIGHT = 7500.0  # metres for a factor e in pressure
_SCALE_DEPTH = 100.0  # metres: about the mixed layer, below which the ocean's scales grow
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

    Heights are −log(pressure), height over the scale height, −log(1 + depth/100 m), or else the
    coordinate itself.
    """

    def __init__(self, template: xr.Dataset, grid: Grid) -> None:
        self.template = template
        self.grid = grid
        self.sphere = grid.on_earth
        self.axes = grid.axes
        numeric = [str(d) for d in template.dims if template[d].dtype.kind in "fiu"]
        if not grid.dims and len(numeric) == 1 and not vertical_dims(template):
            line = template[numeric[0]].variable
            self.axes = [Axis(numeric[0], line.values.astype(float), period_of(numeric[0], line))]
        self.size = 3 if self.sphere else len(self.axes)
        axis_units = units_of(template[self.axes[0].dim]) if self.axes else None
        self.units = "km" if self.sphere else axis_units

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
        return [*axes, self._heights(array)]

    def _heights(self, array: xr.DataArray) -> xr.Variable:
        in_state = self.template[array.name] if array.name in self.template.data_vars else None
        field = self._fields.get(array.name)
        if field is not None and field.dim in array.dims:
            places = field.compute(self.template).variable
            others = [d for d, n in places.sizes.items() if array.sizes.get(d) != n]
            return _height(xr.DataArray(places.mean(others), attrs=field.attrs, name=field.kind))
        if is_surface(array):
            return self._ground(array)
        flat = in_state is not None and field is None and not vertical_dims(in_state)
        for name in find_all(array, "vertical"):
            if not flat and (array[name].ndim or vertical_dims(self.template)):
                return _height(array[name])
        return xr.Variable((), np.nan)

    @cached_property
    def _fields(self) -> dict[Hashable, VerticalField]:
        fields = {k: vertical_field(self.template, v) for k, v in self.template.data_vars.items()}
        return {name: field for name, field in fields.items() if field is not None}

    @cached_property
    def _kinds(self) -> set[str]:
        """Which of "pressure", "height" and "depth" the state's levels are."""
        kinds = {field.kind for field in self._fields.values()}
        for coord in (self.template[dim] for dim in vertical_dims(self.template)):
            if is_pressure(coord):
                kinds.add("pressure")
            elif is_depth(coord):
                kinds.add("depth")
            elif compatible(vertical_units(coord), "m"):
                kinds.add("height")
        return kinds

    def _ground(self, array: xr.DataArray) -> xr.Variable:
        """The height of the surface: among pressure levels, that of any orography."""
        ground = orography(self.template, self.grid.dims) if "pressure" in self._kinds else None
        lon, lat = (None, None) if ground is None else self._lon_lat(array)
        if ground is None or lon is None or lat is None or set(ground.dims) != set(self.grid.dims):
            return xr.Variable((), 0.0 if self._kinds else np.nan)
        if not all(array.sizes.get(d) == n for d, n in ground.sizes.items()):
            sizes = {**lon.sizes, **lat.sizes}
            lon = lon.set_dims(sizes)
            lat = lat.set_dims(sizes)
            index, weights = horizontal_weights(self.grid, np.ravel(lon), np.ravel(lat))
            values = ground.transpose(*self.grid.dims).values.ravel()[index]
            ground = xr.DataArray((values * weights).sum(1).reshape(lon.shape), dims=lon.dims)
        return ground.variable.fillna(0).clip(0) / _SCALE_HEIGHT

    def in_scale_heights(self, heights: np.ndarray) -> np.ndarray:
        """Heights with the ocean's depths, too, in units of the scale height."""
        if "depth" not in self._kinds:
            return heights
        return np.where(heights < 0, -np.expm1(-heights) * _SCALE_DEPTH / _SCALE_HEIGHT, heights)

    def _lon_lat(self, array: xr.DataArray) -> tuple[xr.Variable | None, xr.Variable | None]:
        mapping = grid_mapping(self.template)
        if mapping:
            array = array.assign_coords(_mapping=((), 0, mapping))
        grid = find_grid(array)
        if grid.lon is not None:
            return grid.lon, grid.lat
        if grid.angular:
            return _angles(grid.x), _angles(grid.y)
        lon = find_all(array, "longitude")
        lat = find_all(array, "latitude")
        if lon and (lat or self.grid.y is None):
            return array[lon[0]].variable, array[lat[0]].variable if lat else xr.Variable((), 0.0)
        return None, None

    def length(self, value: object, what: str) -> float:
        """A distance in this space's units. On the sphere a bare number is in degrees of arc."""
        number, units = split(value, what)
        if not 0 < float(number) <= np.inf:
            raise ValueError(f"{what} must be positive, not {value!r}")
        if self.sphere and units is None and self.grid.crs is not None and not self.grid.angular:
            units = units_of(self.template[self.axes[0].dim]) or "m"
        if self.sphere and units is None and 180 < float(number) <= _MEANT_KM:
            raise ValueError(
                f"{what} is {value} degrees, but no two places are over 180 apart: give its units, "
                f"as in '{value} km'"
            )
        if self.sphere and (units is None or compatible(units, "degree")):
            return convert(float(number), units, "degree", what) * (np.pi * EARTH_RADIUS) / 180
        if units and not self.units:
            raise ValueError(f"{what} is {value!r}, but the grid has no units: give a plain number")
        return convert(float(number), units, self.units, what)

    def tree(self, points: np.ndarray) -> cKDTree:
        """A search tree over `points`; give it `self.wrap`ped points and `self.chord`s."""
        box = [axis.period or 0 for axis in self.axes] if self._periods else None
        return cKDTree(self.wrap(points), boxsize=box)

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Points within one period of each periodic axis."""
        points = points.copy()
        for k, period in self._periods.items():
            points[:, k] = points[:, k] % period % period  # -1e-20 % p is p
        return points

    @property
    def _periods(self) -> dict[int, float]:
        """The period of each periodic axis, by its position. Points on the sphere have none."""
        if self.sphere:
            return {}
        return {k: axis.period for k, axis in enumerate(self.axes) if axis.period}

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The distances between points (..., axis), which broadcast against each other."""
        gaps = a - b
        for k, period in self._periods.items():
            gaps[..., k] = wrapped(gaps[..., k], period)
        return self.distance(np.linalg.norm(gaps, axis=-1))

    def chord(self, distance: float) -> float:
        """A distance as a search tree measures it."""
        return chord(distance) if self.sphere else distance

    def distance(self, chords: np.ndarray) -> np.ndarray:
        """The inverse of `chord`."""
        return arc(chords) if self.sphere else chords


def typical_gap(at: Locations, space: Space) -> float:
    """The median distance from an observed position to the next; 0 with fewer than two."""
    points = np.unique(at.points[at.located].round(9), axis=0)
    if len(points) < 2:
        return 0.0
    chords = space.tree(points).query(space.wrap(points), [2])[0]
    return float(f"{np.median(space.distance(chords)):.3g}")


def _angles(axis: Axis | None) -> xr.Variable:
    """The positions along an axis. A lone circle lies on the equator or on the prime meridian."""
    return xr.Variable((), 0.0) if axis is None else xr.Variable(axis.dim, axis.values)


def _height(coord: xr.DataArray) -> xr.Variable:
    units = vertical_units(coord)
    values = coord.values.astype(float)
    if compatible(units, "Pa"):
        pressure = convert(values, units, "Pa", "the level")
        values = -np.log(np.where(pressure > 0, pressure, np.nan) / 1e5)
    elif is_depth(coord):
        values = -np.log1p(as_depth(values, units, 0, "the level") / _SCALE_DEPTH)
    elif compatible(units, "m"):
        values = convert(values, units, "m", "the level") / _SCALE_HEIGHT
    return xr.Variable(coord.dims, values)
