"""Means along straight paths."""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import cache

import numpy as np
import xarray as xr
from scipy import sparse

from xda import cf
from xda.operators._base import Operator, chosen_variables
from xda.operators._stations import check_level_kind
from xda.operators._stencil import HALF, Averaging, Coords, Stencil
from xda.support import as_names, counted, listing

# The midpoint rule's error falls with the square of this. On a field of white noise, it is then
# about a thousandth of the field's standard deviation.
_POINTS_PER_CELL = 16
_MOST_POINTS = 2**16  # on one path
_OPPOSITE = 1e-6  # the length of the sum of two unit vectors that no one great circle joins

# For some paths and a share of the way along each, the interpolation weights of those points.
Weigh = Callable[[np.ndarray, np.ndarray], cf.Corners]


class Paths(Operator):
    """The mean along each straight path, y = ∫₀¹ x(start + s (end − start)) ds.

    This is what a microwave link or a slant GNSS ray sees. The field is bilinear between the grid's
    points. A path that leaves the grid, or lies mostly among masked cells, gives NaN. The result
    keeps the paths' dimension and labels, and each path is located at its middle.

    Keep the radius of localisation above half the longest path. Wind components are averaged as
    the state holds them, without turning.

    Args:
        start: positions along one dimension. Longitudes and latitudes are joined by great circles.
            Positions under the names of the grid's own axes, such as `x` and `y`, are joined by
            lines in that plane. If the state's vertical coordinate is given too, the path slants,
            evenly in height or in log pressure; without it, every level is observed.
        end: the same, for the other ends.
        variables: what is observed; by default every variable on the grid.

    Example:
        >>> ds = xr.Dataset({"tp": (("y", "x"), [[0.0, 4], [0, 4]])}, {"y": [0, 1], "x": [0, 1]})
        >>> start = xr.Dataset({"x": ("link", [0.0]), "y": ("link", [0.0])})
        >>> end = xr.Dataset({"x": ("link", [0.5]), "y": ("link", [1.0])})
        >>> xda.operators.Paths(start, end)(ds).tp.values
        array([1.])
    """

    varies_in_time = False

    def __init__(
        self, start: xr.Dataset, end: xr.Dataset, variables: str | Iterable[str] | None = None
    ) -> None:
        self._start = _positions(start, "start")
        self._end = _positions(end, "end")
        if self._start.sizes != self._end.sizes:
            raise ValueError(
                f"start and end need the same dimension, not {dict(start.sizes)} and "
                f"{dict(end.sizes)}"
            )
        ((self._dim, self._count),) = self._start.sizes.items()
        labelled = self._dim in start.coords and self._dim in end.coords
        if labelled and not start.indexes[self._dim].equals(end.indexes[self._dim]):
            raise ValueError(f"start and end must have the same labels along {self._dim!r}")
        self._variables = None if variables is None else as_names(variables)

    def __repr__(self) -> str:
        return self._repr(counted(self._count, "path"), variables=self._variables)

    def averaging(self, ds: xr.Dataset) -> Averaging:
        grid = cf.find_grid(ds)
        if not grid.dims:
            raise ValueError(
                "paths need a grid with longitude and latitude (or x and y) coordinates; the state "
                f"has {listing(ds.coords)}"
            )
        route = self._route(ds, grid)
        coords = route.middles(self._dim)
        if self._dim in self._start.coords:
            coords[self._dim] = self._start[self._dim].variable

        @cache
        def stencil(vertical: Hashable | None) -> Stencil:
            dims = grid.dims if vertical is None else (vertical, *grid.dims)
            weigh: Weigh = route.weights
            if vertical is not None:
                slant = _Slant(route, ds[vertical], self._start, self._end)
                weigh = slant.weights
                coords[vertical] = slant.middles(self._dim)
            size = math.prod(ds.sizes[dim] for dim in dims)
            matrix = _path_means(weigh, self._count, size)
            return Stencil(dims, {self._dim: self._count}, matrix, least=HALF)

        stencils = {name: stencil(self._vertical(ds[name])) for name in self._observed(ds, grid)}
        return Averaging(stencils, coords)

    def _observed(self, ds: xr.Dataset, grid: cf.Grid) -> list[str]:
        names = chosen_variables(ds, self._variables)
        elsewhere = [name for name in names if not set(grid.dims) <= set(ds[name].dims)]
        if elsewhere and (self._variables or elsewhere == names):
            raise ValueError(
                f"paths cannot cross {listing(elsewhere)}: not on the grid {grid.dims}"
            )
        return [name for name in names if name not in elsewhere]

    def _route(self, ds: xr.Dataset, grid: cf.Grid) -> "_Lines | _GreatCircles":
        ends = (self._start, self._end)
        axes = {dim: ds[dim].variable for dim in grid.dims}
        plane = cf.find_grid(xr.Dataset(coords=axes))
        has_axes = all(dim in end.coords and dim != self._dim for dim in axes for end in ends)
        if has_axes and set(plane.dims) == set(grid.dims) and not plane.on_earth:
            return _Lines(ds, grid, plane, *ends)
        roles = ("longitude", "latitude")
        if grid.on_earth and all(cf.find(end, role) for role in roles for end in ends):
            return _GreatCircles(ds, grid, *ends)
        needed = "longitude and latitude" if grid.on_earth else listing(grid.dims)
        raise ValueError(
            f"on this grid, start and end each need {needed}, but they have "
            f"{listing(self._start.coords)} and {listing(self._end.coords)}: rename them"
        )

    def _vertical(self, array: xr.DataArray) -> Hashable | None:
        """The variable's vertical dimension, if the paths slant through it."""
        dims = cf.vertical_dims(array)
        if not dims:
            return None
        given = [_level_name(end, dims[0]) is not None for end in (self._start, self._end)]
        if any(given) != all(given):
            raise ValueError(f"give {dims[0]!r} for both start and end, or for neither")
        return dims[0] if all(given) else None


def _positions(positions: object, what: str) -> xr.Dataset:
    """A copy in which every variable is a coordinate."""
    if not isinstance(positions, xr.Dataset):
        raise TypeError(f"{what} must be a Dataset of positions, not {type(positions).__name__}")
    if len(positions.sizes) != 1 or 0 in positions.sizes.values():
        raise ValueError(f"{what} needs positions along one dimension, not {dict(positions.sizes)}")
    return positions.set_coords(list(positions.data_vars)).copy(deep=True).load()


def _level_name(end: xr.Dataset, dim: Hashable) -> Hashable | None:
    return dim if dim in end.coords else cf.find(end, "vertical")


def _values(end: xr.Dataset, name: Hashable, units: str | None) -> np.ndarray:
    """One coordinate of each path's end, in `units`. A scalar serves all paths."""
    values = end[name].variable.set_dims(dict(end.sizes)).values.astype(float)
    return cf.convert(values, cf.units_of(end[name]), units, f"the paths' {name!r}")


def _on_earth(ds: xr.Dataset, dim: Hashable, vectors: np.ndarray) -> Coords:
    """The longitudes and latitudes of vectors (path, 3), under the names that `ds` uses."""
    positions = zip(("longitude", "latitude"), cf.lon_lat(vectors), strict=True)
    return {
        cf.find(ds, role) or role[:3]: (dim, values, cf.POSITION_ATTRS[role])
        for role, values in positions
    }


class _GreatCircles:
    """The shortest ways between longitudes and latitudes."""

    def __init__(self, ds: xr.Dataset, grid: cf.Grid, start: xr.Dataset, end: xr.Dataset) -> None:
        self.ds = ds
        self.grid = grid
        self.start = self._vectors(start)
        self.end = self._vectors(end)
        sums = np.linalg.norm(self.start + self.end, axis=1)
        if (sums < _OPPOSITE).any():
            raise ValueError("a path between opposite points of the Earth has no one direction")
        self.angles = 2 * np.arctan2(np.linalg.norm(self.start - self.end, axis=1), sums)

    def _vectors(self, end: xr.Dataset) -> np.ndarray:
        """Unit vectors (path, 3), and NaN for impossible positions."""
        lon, lat = (
            cf.in_degrees(end[cf.find(end, role)].variable).set_dims(dict(end.sizes)).values
            for role in ("longitude", "latitude")
        )
        possible = cf.possible(self.grid, lon, lat)
        return cf.unit_vectors(np.where(possible, lon, np.nan), lat)

    def weights(self, paths: np.ndarray, shares: np.ndarray) -> cf.Corners:
        # sin(s θ) / θ, in a form that also holds for a path of no length.
        half_turns = self.angles[paths] / np.pi
        first, second = (s * np.sinc(s * half_turns) for s in (1 - shares, shares))
        points = first[:, None] * self.start[paths] + second[:, None] * self.end[paths]
        return cf.horizontal_weights(self.grid, *cf.lon_lat(points))

    def middles(self, dim: Hashable) -> Coords:
        return _on_earth(self.ds, dim, self.start + self.end)


class _Lines:
    """Straight lines in the `plane` of a grid's own axes."""

    def __init__(
        self, ds: xr.Dataset, grid: cf.Grid, plane: cf.Grid, start: xr.Dataset, end: xr.Dataset
    ) -> None:
        self.ds = ds
        self.grid = grid
        self.plane = plane
        units = {axis.dim: cf.units_of(ds[axis.dim]) for axis in plane.axes}
        self.start = np.array([_values(start, dim, unit) for dim, unit in units.items()])
        self.end = np.array([_values(end, dim, unit) for dim, unit in units.items()])

    def weights(self, paths: np.ndarray, shares: np.ndarray) -> cf.Corners:
        points = (1 - shares) * self.start[:, paths] + shares * self.end[:, paths]
        return cf.horizontal_weights(self.plane, points[0], points[-1])

    def middles(self, dim: Hashable) -> Coords:
        middles = (self.start + self.end) / 2
        if self.grid.lon is None:
            axes = zip(self.plane.axes, middles, strict=True)
            return {axis.dim: (dim, values, self.ds[axis.dim].attrs) for axis, values in axes}
        index, weights = cf.horizontal_weights(self.plane, middles[0], middles[-1])
        corners = self.grid.vectors.reshape(-1, 3)[index]
        vectors = np.einsum("pc,pck->pk", weights, corners)
        vectors[~weights.any(1)] = np.nan
        return _on_earth(self.ds, dim, vectors)


class _Slant:
    """Paths that also cross the levels of `coord`."""

    def __init__(
        self, route: _Lines | _GreatCircles, coord: xr.DataArray, start: xr.Dataset, end: xr.Dataset
    ) -> None:
        self.route = route
        self.coord = coord
        self.units = cf.vertical_units(coord)
        self.start = self._levels(start)
        self.end = self._levels(end)

    def _levels(self, end: xr.Dataset) -> np.ndarray:
        name = _level_name(end, self.coord.name)
        check_level_kind(self.coord, cf.units_of(end[name]))
        return _values(end, name, self.units)

    def _at(self, paths: np.ndarray | slice, shares: np.ndarray | float) -> np.ndarray:
        if cf.is_pressure(self.coord):
            return self.start[paths] ** (1 - shares) * self.end[paths] ** shares
        return (1 - shares) * self.start[paths] + shares * self.end[paths]

    def weights(self, paths: np.ndarray, shares: np.ndarray) -> cf.Corners:
        vertical = cf.vertical_weights(self.coord.values, self._at(paths, shares), self.units)
        size = math.prod(self.route.ds.sizes[dim] for dim in self.route.grid.dims)
        return cf.combine(vertical, self.route.weights(paths, shares), size)

    def middles(self, dim: Hashable) -> xr.Variable:
        attrs = self.coord.attrs | cf.units_attr(self.units)
        return xr.Variable([dim], self._at(slice(None), 0.5), attrs)


def _path_means(weigh: Weigh, count: int, size: int) -> sparse.csr_array:
    """The matrix (path, grid point) of the midpoint rule. A path that leaves the grid has no row.

    Each path's points are doubled until every cell that it crosses has enough, so that no kind of
    grid needs to say how large its cells are.
    """
    matrix = sparse.csr_array((count, size))
    paths = np.arange(count)
    for end in (0.0, 1.0):
        paths = paths[weigh(paths, np.full(len(paths), end))[1].any(1)]
    points = _POINTS_PER_CELL
    while paths.size:
        shares = (np.arange(points) + 0.5) / points
        corners = weigh(np.repeat(paths, points), np.tile(shares, len(paths)))
        index, weights = (part.reshape(len(paths), points, -1) for part in corners)
        inside = np.all(weights.any(2), axis=1)
        cells = 1 + np.diff(index, axis=1).any(2).sum(1)
        resolved = (cells * _POINTS_PER_CELL <= points) | (points >= _MOST_POINTS)
        done = inside & resolved
        rows = np.repeat(paths[done], points * index.shape[2])
        entries = (weights[done].ravel() / points, (rows, index[done].ravel()))
        matrix += sparse.csr_array(entries, matrix.shape)
        paths = paths[inside & ~resolved]
        points *= 2
    return matrix
