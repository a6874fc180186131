"""The horizontal grid of a Dataset: its dimensions, positions and cell areas."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xda.cf._axes import Labelled, find, find_member, in_degrees, period_of, plays
from xda.cf._units import conversion, units_of
from xda.cf.grids._rings import Rings
from xda.cf.grids._sphere import unit_vectors

if TYPE_CHECKING:
    import pyproj

_COPIES = 2  # of one point, which a grid with an overlap may have
_SEAM = 1.5  # steps across the seam of a closed axis: between one, and one point missing


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a rectilinear grid."""

    dim: str
    values: np.ndarray
    period: float | None = None

    @cached_property
    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending positions without a break at the seam, and the index of each."""
        values = self.values % self.period if self.period else self.values
        line, index = np.unique(np.round(values, 9), return_index=True)
        if self.period and line.size > 1:  # start after the widest gap
            first = (np.argmax(np.diff(line, append=line[0] + self.period)) + 1) % line.size
            line = np.concatenate([line[first:], line[:first] + self.period])
            index = np.roll(index, -first)
        return line, index

    @cached_property
    def closed(self) -> bool:
        """Whether the axis goes all the way round."""
        line = self.line[0]
        if not self.period or line.size < 2:
            return False
        return bool(line[0] + self.period - line[-1] < _SEAM * np.diff(line).max())

    @property
    def widths(self) -> np.ndarray:
        """The width of each cell; 0 for a point that repeats another."""
        line, index = self.line
        widths = np.zeros(self.values.size)
        widths[index] = np.gradient(line) if line.size > 1 else 1.0
        return widths


@dataclass(frozen=True, eq=False)
class Grid:
    """A horizontal grid.

    Rectilinear grids have the axes `x` and `y`, which `crs` may project. Grids on the Earth have
    `lon` and `lat` over `dims`. A Dataset without any grid has no `dims`.
    """

    dims: tuple[str, ...] = ()
    x: Axis | None = None
    y: Axis | None = None
    lon: xr.Variable | None = None
    lat: xr.Variable | None = None
    crs: "pyproj.CRS | None" = None
    angular: bool = False  # whether x and y are longitude and latitude, true or rotated

    @property
    def axes(self) -> list[Axis]:
        """The rectilinear axes that exist, x first."""
        return [axis for axis in (self.x, self.y) if axis is not None]

    @property
    def on_earth(self) -> bool:
        """Whether positions are longitudes and latitudes."""
        return self.lon is not None or self.angular

    @cached_property
    def vectors(self) -> np.ndarray:
        """Unit vectors of a grid on the Earth, of shape (*dims, 3)."""
        assert self.lon is not None and self.lat is not None
        return unit_vectors(self.lon.values, self.lat.values)

    @cached_property
    def rings(self) -> Rings | None:
        """The circles of latitude on which the points of an unstructured grid lie, if they do."""
        if self.axes or self.lon is None or self.lat is None or len(self.dims) != 1:
            return None
        return Rings.of(self.lon.values, self.lat.values)

    @cached_property
    def periodic(self) -> tuple[str, ...]:
        """Dimensions whose last point neighbours the first."""
        if self.axes or len(self.dims) != 2:
            return tuple(a.dim for a in self.axes if a.closed and _in_order(a))
        closed = []
        for dim, points in zip(self.dims, (self.vectors, self.vectors.swapaxes(0, 1)), strict=True):
            if len(points) <= 3:
                continue
            seam = np.linalg.norm(points[0] - points[-1], axis=-1)
            step = np.linalg.norm(points[0] - points[1], axis=-1)
            if np.nanmedian(seam) < _SEAM * np.nanmedian(step):
                closed.append(dim)
        return tuple(closed)

    @cached_property
    def areas(self) -> xr.Variable:
        """Relative cell areas."""
        areas = xr.Variable((), 1.0)
        for axis in self.axes:
            areas = areas * xr.Variable(axis.dim, axis.widths)
        if self.angular and self.y is not None:
            cosine = np.maximum(np.cos(np.radians(self.y.values)), 1e-12)
            return areas * xr.Variable(self.y.dim, cosine)
        if self.lon is not None and len(self.dims) == 2 and min(self.lon.shape) > 1:
            across = np.cross(_steps(self.vectors, 0), _steps(self.vectors, 1))
            sizes = np.nan_to_num(np.linalg.norm(across, axis=-1))
            return xr.Variable(self.dims, sizes * single_copies(self))
        return areas

    def project(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions on the rectilinear axes."""
        return (lon, lat) if self.crs is None else _transformer(self.crs).transform(lon, lat)


def _steps(points: np.ndarray, axis: int) -> np.ndarray:
    """As `np.gradient`, but one-sided also beside a point that has no position."""
    before = np.diff(points, axis=axis, prepend=np.nan)
    after = np.diff(points, axis=axis, append=np.nan)
    one_sided = np.where(np.isnan(before), after, before)
    centred = (before + after) / 2
    return np.where(np.isnan(centred), one_sided, centred)


def single_copies(grid: Grid) -> np.ndarray:
    """False for the points of a 2-D grid that repeat one farther from its edges, as NEMO's do."""
    shape = grid.vectors.shape[:2]
    rows, columns = shape
    i, j = np.indices(shape).reshape(2, -1)
    inward = np.argsort(
        -np.minimum(i, rows - 1 - i).clip(0, 2) - np.minimum(j, columns - 1 - j).clip(0, 2),
        kind="stable",
    )
    points = grid.vectors.reshape(-1, 3)[inward]
    keys = np.round(np.nan_to_num(points) * 1e8).astype(np.int64).view("V24")[:, 0]
    single = np.abs(points[:, 2]) > 1 - 1e-12  # a row at the pole repeats nothing
    single[np.unique(keys, return_index=True)[1]] = True
    return single[np.argsort(inward)].reshape(shape)


def _in_order(axis: Axis) -> bool:
    steps = np.diff(axis.values) % (axis.period or np.inf)
    return axis.line[0].size == axis.values.size and bool(np.ptp(steps) < 0.5 * steps.min())


def _transformer(crs: "pyproj.CRS") -> "pyproj.Transformer":
    import pyproj

    base = crs.source_crs if crs.is_derived and crs.is_geographic else crs.geodetic_crs
    return pyproj.Transformer.from_crs(base, crs, always_xy=True)


def grid_mapping(obj: Labelled) -> dict[str, Any] | None:
    """The attributes of the CF grid mapping, unless it is plain latitude and longitude."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    for variable in variables.values():
        if variable.attrs.get("grid_mapping_name", "latitude_longitude") != "latitude_longitude":
            return dict(variable.attrs)
    return None


def _axis(obj: Labelled, name: str | None, scale: float = 1.0) -> Axis | None:
    if name is None or obj.coords[name].ndim != 1:
        return None
    coord = obj.coords[name].variable
    return Axis(str(coord.dims[0]), coord.values.astype(float) * scale, period_of(name, coord))


def find_grid(obj: Labelled) -> Grid:
    """The grid of `obj`, with its dimensions in the order of the first variable that has them."""
    lon_name = find(obj, "longitude")
    lat_name = find(obj, "latitude")
    for name in filter(None, (lon_name, lat_name)):
        if str(units_of(obj[name])).startswith("rad"):
            obj = obj.assign_coords({name: in_degrees(obj[name].variable)})
    x = _axis(obj, lon_name)
    y = _axis(obj, lat_name)
    if lon_name and lat_name and obj[lon_name].ndim + obj[lat_name].ndim:
        lon = _fixed(obj[lon_name].variable, obj).compute()
        lat = _fixed(obj[lat_name].variable, obj).compute()
        dims = _ordered(obj, {*lon.dims, *lat.dims})
        sizes = {dim: obj.sizes[dim] for dim in dims}
        lon = lon.astype(float).set_dims(sizes)
        lat = lat.astype(float).set_dims(sizes)
        is_section = not (obj[lon_name].ndim and obj[lat_name].ndim)
        if is_section or (x and y and x.dim != y.dim):
            return Grid(dims, x, y, lon, lat, angular=True)
        if len(dims) == 2:
            lon, lat = _without_placeholders(lon, lat)
        return Grid(dims, lon=lon, lat=lat)
    if x or y:
        return Grid(tuple(axis.dim for axis in (x, y) if axis), x, y, angular=True)
    return _plane(obj)


def grid_of(ds: xr.Dataset, name: str) -> Grid:
    """The grid of one variable, which is its own if it is staggered."""
    mappings = [k for k, v in ds.data_vars.variables.items() if "grid_mapping_name" in v.attrs]
    return find_grid(ds[[name, *mappings]])


def _fixed(position: xr.Variable, obj: Labelled) -> xr.Variable:
    """Positions without the time dimension that WRF gives them: those of the last time."""
    if position.ndim <= 2:
        return position
    spare = [d for d in position.dims if "time" in str(d).lower() or d == find_member(obj)]
    return position.isel(dict.fromkeys(spare, -1))


def _without_placeholders(lon: xr.Variable, lat: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    """NaN where NEMO leaves -1 or 0 as both: in many cells, or far from all the others."""
    for mark in (-1, 0):
        marked = (lon.values == mark) & (lat.values == mark)
        if not marked.any() or (~marked).sum() < 2:
            continue
        others = unit_vectors(lon.values[~marked], lat.values[~marked])
        tree = cKDTree(others[np.isfinite(others).all(1)])
        gap, nearest = tree.query(unit_vectors(np.array(mark), np.array(mark)))
        spacing = tree.query(tree.data[nearest], min(tree.n, 5))[0].max()
        if marked.sum() > _COPIES or gap > 3 * spacing:
            lon, lat = (v.copy(data=np.where(marked, np.nan, v.values)) for v in (lon, lat))
    return lon, lat


def _plane(obj: Labelled) -> Grid:
    """A grid without longitudes and latitudes: projected, rotated, or not on the Earth."""
    coords = obj.coords.variables
    numeric = [str(d) for d in obj.dims if d not in coords or coords[d].dtype.kind in "fiu"]
    x_dim = next((d for d in numeric if plays(d, coords.get(d), "x")), None)
    y_dim = next((d for d in numeric if plays(d, coords.get(d), "y")), None)
    spare = [d for d in numeric if d not in (x_dim, y_dim) and "modulo" in obj[d].attrs]
    x_dim = x_dim or (spare.pop(0) if spare else None)
    y_dim = y_dim or (spare.pop(0) if spare else None)
    dims = _ordered(obj, {d for d in (x_dim, y_dim) if d})
    mapping = grid_mapping(obj)
    if mapping is None or not (x_dim in coords and y_dim in coords):
        rotated = y_dim is not None and obj[y_dim].attrs.get("standard_name") == "grid_latitude"
        return Grid(dims, _axis(obj, x_dim), _axis(obj, y_dim), angular=rotated or y_dim == "rlat")

    import pyproj

    crs = pyproj.CRS.from_cf(mapping)
    scale = 1.0 if crs.is_geographic else conversion(units_of(obj[x_dim]), "m", f"{x_dim!r}")[0]
    x = _axis(obj, x_dim, scale)
    y = _axis(obj, y_dim, scale)
    assert x is not None and y is not None
    if crs.is_geographic:
        x = Axis(x.dim, x.values, 360.0)
    xs, ys = np.meshgrid(x.values, y.values)
    places = _transformer(crs).transform(xs, ys, direction="INVERSE")
    lon, lat = (xr.Variable((y.dim, x.dim), p).transpose(*dims) for p in places)
    return Grid(dims, x, y, lon, lat, crs, angular=crs.is_geographic)


def _ordered(obj: Labelled, dims: set[Hashable]) -> tuple[str, ...]:
    arrays = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    order = next((a.dims for a in arrays if a.ndim and dims <= set(a.dims)), obj.dims)
    return tuple(str(d) for d in order if d in dims)
