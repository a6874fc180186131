"""Winds and currents whose components point along a grid's axes."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.cf._axes import plays
from xda.cf.grids._grid import Grid
from xda.cf.grids._sphere import unit_vectors
from xda.cf.quantities._lookup import declared_quantity, quantity_of

# The standard names of a vector's components: along the grid, and to the east and the north.
_VECTORS = {
    ("x_wind", "y_wind"): ("eastward_wind", "northward_wind"),
    ("sea_water_x_velocity", "sea_water_y_velocity"): (
        "eastward_sea_water_velocity",
        "northward_sea_water_velocity",
    ),
    ("barotropic_sea_water_x_velocity", "barotropic_sea_water_y_velocity"): (
        "barotropic_eastward_sea_water_velocity",
        "barotropic_northward_sea_water_velocity",
    ),
    ("sea_ice_x_velocity", "sea_ice_y_velocity"): (
        "eastward_sea_ice_velocity",
        "northward_sea_ice_velocity",
    ),
}
GRID_QUANTITIES = {a: e for pair in _VECTORS.items() for a, e in zip(*pair, strict=True)}
_GRIB_FLAG = "GRIB_uvRelativeToGrid"


@dataclass(frozen=True)
class GridComponent:
    """A variable along the grid's x (`axis` 0) or y. Its `partner` points along the other."""

    axis: int
    partner: str | None
    earth: tuple[str, str]  # the standard names of the eastward and the northward component


class Component(NamedTuple):
    """One component of a vector: the first (`axis` 0) or the second."""

    axis: int
    earth: tuple[str, str]  # the standard names of the eastward and the northward component
    follows_grid: bool | None  # None if the variable does not say


def component_of(name: Hashable, variable: xr.Variable | xr.DataArray) -> Component | None:
    """Which component of a wind or a current a variable is, if any."""
    quantity = quantity_of(name, variable)
    for along, earth in _VECTORS.items():
        if quantity in (*along, *earth):
            stated = declared_quantity(variable) or name == quantity or quantity in along
            follows_grid = quantity in along if stated else None
            if _GRIB_FLAG in variable.attrs:  # cfgrib calls both kinds eastward
                follows_grid = bool(int(variable.attrs[_GRIB_FLAG]))
            return Component((*along, *earth).index(quantity) % 2, earth, follows_grid)
    return None


def grid_components(ds: xr.Dataset) -> dict[str, GridComponent]:
    """The variables that point along the grid. In WRF's output, winds do so without a word."""
    wrf = "SINALPHA" in ds.variables or "MAP_PROJ" in ds.attrs
    names = []
    for name, variable in ds.data_vars.variables.items():
        component = component_of(name, variable)
        if component and (wrf if component.follows_grid is None else component.follows_grid):
            names.append(str(name))
    return paired_components(ds, names)


def paired_components(ds: xr.Dataset, names: list[str]) -> dict[str, GridComponent]:
    """Some components, each with its partner among them."""
    components = {name: component_of(name, ds.variables[name]) for name in names}
    kinds = {name: (c.axis, c.earth) for name, c in components.items() if c}
    paired = {}
    for name, (axis, earth) in kinds.items():
        others = [k for k in kinds if kinds[k] == (1 - axis, earth) and ds[k].ndim == ds[name].ndim]
        # `v100` for `u100`, beside `v10`; and `v` for `u`, beside `v_tropopause`
        plain = {re.sub("[uvxyUVXY]", "_", k, count=1): k for k in others}
        twin = plain.get(re.sub("[uvxyUVXY]", "_", name, count=1))
        partner = [twin] if twin else get_close_matches(name, others, 1, 0)
        paired[name] = GridComponent(axis, partner[0] if partner else None, earth)
    return paired


def east_and_north(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Unit vectors to the east and to the north, of shape (2, ..., 3)."""
    return np.array([unit_vectors(lon + 90, 0 * lat), unit_vectors(lon, lat + 90)])


def grid_axes(ds: xr.Dataset, grid: Grid) -> np.ndarray | None:
    """Unit vectors along x and y, of shape (2, *grid.dims, 3); None for east and north."""
    if grid.lon is None or grid.lat is None:
        return None
    turn = _stated_turn(ds, grid)
    if turn is not None:
        sine, cosine = turn
        east, north = east_and_north(grid.lon.values, grid.lat.values)
        return np.array([cosine * east + sine * north, cosine * north - sine * east])
    if len(grid.dims) != 2 or min(grid.lon.shape) < 2 or (grid.axes and grid.crs is None):
        return None
    coords = ds.coords.variables
    swapped = plays(grid.dims[0], coords.get(grid.dims[0]), "x")
    x = _tangent(ds, grid, 0 if swapped else 1)
    y = _tangent(ds, grid, 1 if swapped else 0)
    if any(_GRIB_FLAG in v.attrs for v in ds.variables.values()):  # its rows may run either way
        y = np.cross(grid.vectors, x)
    return np.array([x, y])


def _stated_turn(ds: xr.Dataset, grid: Grid) -> tuple[np.ndarray, np.ndarray] | None:
    """The sine and cosine of the angle from the east to x, where WRF or ROMS gives it."""
    on_grid = {k for k in ("SINALPHA", "COSALPHA", "angle") if k in ds.variables}
    on_grid = {k for k in on_grid if not ds[k].ndim or set(grid.dims) <= set(ds[k].dims)}
    if "SINALPHA" in on_grid:
        sine = _on_grid(ds["SINALPHA"], grid)
        if "COSALPHA" in on_grid:
            return sine, _on_grid(ds["COSALPHA"], grid)
        return sine, np.sqrt(1 - sine**2)
    if "angle" in on_grid and "xi_rho" in grid.dims:
        angle = _on_grid(ds["angle"], grid)
        angle = np.radians(angle) if "deg" in str(ds["angle"].attrs.get("units")) else angle
        return np.sin(angle), np.cos(angle)
    return None


def _on_grid(array: xr.DataArray, grid: Grid) -> np.ndarray:
    assert grid.lon is not None
    latest = array.variable.isel({d: -1 for d in array.dims if d not in grid.dims})
    return latest.set_dims(dict(grid.lon.sizes)).values.astype(float)[..., None]


def _tangent(ds: xr.Dataset, grid: Grid, axis: int) -> np.ndarray:
    """The direction in which one dimension's labels, or else its index, increase."""
    points = grid.vectors
    labels = ds[grid.dims[axis]].values
    step = np.gradient(points, axis=axis, edge_order=2 if len(labels) > 2 else 1)
    step -= points * (step * points).sum(-1, keepdims=True)
    sign = -1 if labels.dtype.kind in "fiu" and labels[1] < labels[0] else 1
    return sign * step / np.linalg.norm(step, axis=-1, keepdims=True).clip(1e-30)
