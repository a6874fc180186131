"""The areas of a variable's cells: as its file states them, or from their corners or positions."""

import re
from functools import lru_cache

import numpy as np
import xarray as xr
from scipy.spatial import QhullError, SphericalVoronoi, cKDTree

from xda.cf._axes import area_name, find, in_degrees
from xda.cf.grids._grid import Grid, grid_of, single_copies
from xda.cf.grids._meshes import ugrid_corners
from xda.cf.grids._sphere import unit_vectors

# Variables whose product, or its inverse, is the area: in MPAS, NEMO and ROMS.
_PRODUCTS = (("areaCell", 1), ("areaTriangle", 1), ("e1t e2t", 1), ("pm pn", -1))
_STATIONS = re.compile(r"stat|site|loc|report|obs|prof|place|city|buoy|instance", re.IGNORECASE)
_OPEN_CELL = 3.0  # a cell of so many squared spacings lies at a mesh's rim


def is_mesh(ds: xr.Dataset, grid: Grid) -> bool:
    """Whether unstructured points are cells that fill an area, rather than stations."""
    if grid.axes or grid.lon is None or len(grid.dims) == 2:
        return False
    dim = grid.dims[-1]
    named = dim in ds.coords and ds[dim].dtype.kind not in "fiu"
    return not (named or _STATIONS.search(dim) or "featureType" in ds.attrs)


def cell_areas(ds: xr.Dataset, name: str) -> xr.Variable:
    """Relative areas. A cell that repeats another has none, and stations all count the same."""
    grid = grid_of(ds, name)
    if grid.lon is None or not grid.dims:
        return grid.areas
    areas = _stated(ds, name, grid)
    if areas is None and not grid.axes:
        areas = _from_corners(ds, name, grid)
    if areas is None and is_mesh(ds, grid):
        areas = grid.rings.areas() if grid.rings else _voronoi(grid.vectors.tobytes())
    if areas is None:
        return grid.areas
    single = single_copies(grid) if len(grid.dims) == 2 else 1
    return xr.Variable(grid.dims, np.nan_to_num(areas.reshape(grid.lon.shape)) * single)


def _stated(ds: xr.Dataset, name: str, grid: Grid) -> np.ndarray | None:
    marked = [k for k, v in ds.variables.items() if v.attrs.get("standard_name") == "cell_area"]
    ways = [([k], 1) for k in (area_name(ds.variables[name]), *marked)]
    for names, power in ways + [(list(names.split()), power) for names, power in _PRODUCTS]:
        if all(k in ds.variables and set(grid.dims) <= set(ds[k].dims) for k in names):
            factors = [ds[k].isel({d: 0 for d in ds[k].dims if d not in grid.dims}) for k in names]
            return (
                np.prod([v.transpose(*grid.dims).values.astype(float) for v in factors], 0) ** power
            )
    return None


def _from_corners(ds: xr.Dataset, name: str, grid: Grid) -> np.ndarray | None:
    """From CF's bounds, UGRID's nodes, or the corners of a cubed sphere."""
    assert grid.lon is not None
    for mesh in [k for k, v in ds.variables.items() if v.attrs.get("cf_role") == "mesh_topology"]:
        faces = ugrid_corners(ds, str(mesh), "face")
        if faces and faces[:1] == grid.dims:
            return _polygons(faces[1])
    if {"corner_lons", "corner_lats"} <= set(ds.variables):
        nodes = unit_vectors(ds["corner_lons"].values, ds["corner_lats"].values)
        low = slice(-1)
        high = slice(1, None)
        around = [
            nodes[..., y, x, :] for y, x in ((low, low), (low, high), (high, high), (high, low))
        ]
        return _polygons(np.stack(around, -2)) if around[0].shape[:-1] == grid.lon.shape else None
    sides = []
    for position in (ds[find(ds[name], role)] for role in ("longitude", "latitude")):
        bounds = position.attrs.get("bounds") or position.encoding.get("bounds")
        if (
            bounds not in ds.variables
            or set(ds[bounds].dims[:-1]) != set(grid.dims)
            or ds[bounds].shape[-1] < 3
        ):
            return None
        corners = ds[bounds].transpose(*grid.dims, ...)
        sides.append(in_degrees(xr.Variable(corners.dims, corners.values, position.attrs)).values)
    return _polygons(unit_vectors(*sides))


def _polygons(corners: np.ndarray) -> np.ndarray:
    """Areas on the unit sphere of (..., corner, 3), as fans of triangles. NaN pads the corners."""
    a = corners[..., :1, :]
    b = corners[..., 1:-1, :]
    c = corners[..., 2:, :]
    volume = (a * np.cross(b - a, c - a)).sum(-1)
    return np.abs(np.nansum(2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(-1)), -1))


@lru_cache(2)
def _voronoi(vectors: bytes) -> np.ndarray:
    """The part of the sphere that lies nearest to each point. At a rim, the spacing squared."""
    given = np.frombuffer(vectors).reshape(-1, 3)
    placed = np.flatnonzero(np.isfinite(given).all(1))
    distinct = placed[np.unique(given[placed].round(8), axis=0, return_index=True)[1]]
    points = given[distinct]
    areas = np.zeros(len(given))
    if len(points) < 4:
        return np.ones(len(given))
    typical = cKDTree(points).query(points, [2, 3, 4])[0].mean(1) ** 2
    try:
        exact = SphericalVoronoi(points, threshold=1e-9).calculate_areas()
    except (ValueError, QhullError):  # such as points on one circle
        exact = typical
    areas[distinct] = np.where(exact < _OPEN_CELL * typical, exact, typical)
    return areas
