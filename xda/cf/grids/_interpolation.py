"""Interpolation weights, as sparse matrices from grid points to stations.

A row is empty where its station lies outside the grid or has no position.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from xda.cf._units import compatible
from xda.cf.grids._grid import Axis, Grid
from xda.cf.grids._sphere import unit_vectors

Corners = tuple[np.ndarray, np.ndarray]  # indices and weights, each (station, corner)
_CANDIDATES = [1], [2, 3, 4], range(5, 25)  # nearest cells; stretched ones need the farther
_PAST_POLE = 1e-4  # degrees by which rounding may carry a position
_NEWTON = 6  # iterations
_SLACK = 1e-3  # the share of a cell that they converge to


def possible(grid: Grid, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Which positions exist at all."""
    if grid.on_earth:
        return (np.abs(lat) <= 90 + _PAST_POLE) & (np.abs(lon) <= 360)
    return np.isfinite(lon) & np.isfinite(lat)


def horizontal_weights(grid: Grid, lon: np.ndarray, lat: np.ndarray) -> Corners:
    """Bilinear weights on the grid's points, flattened in the order of `grid.dims`."""
    placed = possible(grid, lon, lat)
    lon = np.where(placed, lon, 0)
    lat = np.where(placed, lat, 0)
    if grid.on_earth:
        lat = lat.clip(-90, 90)
    if grid.axes:
        index, weights = _rectilinear(grid, lon, lat)
    elif len(grid.dims) == 2:
        index, weights = _curvilinear(grid, unit_vectors(lon, lat))
    elif grid.rings is not None:
        index, weights = grid.rings.weights(lon, lat)
    else:
        index, weights = _scattered(grid, unit_vectors(lon, lat))
    return index, weights * placed[:, None]


def vertical_weights(levels: np.ndarray, at: np.ndarray, units: str | None) -> Corners:
    """Linear weights between levels: in log pressure if `units` are a pressure's."""
    if compatible(units, "Pa"):
        with np.errstate(divide="ignore", invalid="ignore"):
            levels = np.log(levels)
            at = np.log(at)
    return _linear(Axis("level", levels.astype(float)), at)


def combine(outer: Corners, inner: Corners, inner_size: int) -> Corners:
    """Weights on the product of two sets of points."""
    count = len(outer[0])
    index = outer[0][:, :, None] * inner_size + inner[0][:, None, :]
    weights = outer[1][:, :, None] * inner[1][:, None, :]
    corners = index.shape[1] * index.shape[2]
    return index.reshape(count, corners), weights.reshape(count, corners)


def to_matrix(corners: Corners, size: int) -> sparse.csr_array:
    """The (station, point) matrix, without zeros so that NaN neighbours have no effect."""
    index, weights = corners
    starts = np.arange(len(index) + 1) * index.shape[1]
    matrix = sparse.csr_array((weights.flatten(), index.flatten(), starts), (len(index), size))
    matrix.eliminate_zeros()
    return matrix


def _linear(axis: Axis, at: np.ndarray) -> Corners:
    line, order = axis.line
    slack = 1e-6 * max(np.abs(line).max(), 1e-6)  # float32 labels
    at = np.where(np.isfinite(at), at, np.nan)
    if axis.period:
        at = (at - line[0] + slack) % axis.period + line[0] - slack
    if axis.period and axis.closed:
        line = np.append(line, line[0] + axis.period)
        order = np.append(order, order[0])
    inside = (at >= line[0] - slack) & (at <= line[-1] + slack)
    place = np.interp(np.where(inside, at, line[0]), line, np.arange(line.size))
    place = np.where(np.abs(place - place.round()) < 1e-7, place.round(), place)
    low = np.minimum(place.astype(int), max(line.size - 2, 0))
    share = place - low
    index = order[np.stack([low, np.minimum(low + 1, line.size - 1)], 1)]
    return index, np.stack([1 - share, share], 1) * inside[:, None]


def _rectilinear(grid: Grid, lon: np.ndarray, lat: np.ndarray) -> Corners:
    x, y = grid.project(lon, lat)
    if grid.x is None or grid.y is None:
        return _linear(grid.axes[0], y if grid.x is None else x)
    x_axis = grid.x
    y_axis = grid.y

    def at(x: np.ndarray, y: np.ndarray) -> Corners:
        along = _linear(x_axis, x)
        across = _linear(y_axis, y)
        if grid.dims[0] == y_axis.dim:
            return combine(across, along, x_axis.values.size)
        return combine(along, across, y_axis.values.size)

    rows = y_axis.line[0]
    if not (grid.angular and x_axis.closed and rows.size > 1):
        return at(x, y)
    # Beyond the last row of a global grid, interpolate across the pole to the opposite meridian.
    reach = 1.01 * np.diff(rows).max()
    south = rows[0] if rows[0] + 90 <= reach else -np.inf
    north = rows[-1] if 90 - rows[-1] <= reach else np.inf
    edge = np.clip(y, south, north)
    far = np.abs(y - edge) / np.maximum(2 * (90 - np.abs(edge)), 1e-9)
    index, weights = at(x, edge)
    if not far.any():
        return index, weights
    opposite, shares = at(x + 180, edge)
    weights = np.hstack([weights * (1 - far[:, None]), shares * far[:, None]])
    return np.hstack([index, opposite]), weights


def _curvilinear(grid: Grid, stations: np.ndarray) -> Corners:
    """Bilinear weights within the cell that holds each station, sought among the nearest."""
    points = grid.vectors.reshape(-1, 3)
    cells = _cells(grid)
    cells = cells[np.isfinite(points[cells]).all((1, 2))]
    index = np.zeros((len(stations), 4), int)
    weights = np.zeros((len(stations), 4))
    if not len(cells):
        return index, weights
    centres = points[cells].mean(1)
    tree = cKDTree(centres)
    reach = np.linalg.norm(points[cells] - centres[:, None], axis=-1).max()
    # Twice the largest cell's radius allows for the sphere's bulge.
    todo = np.flatnonzero(np.isfinite(tree.query(stations, distance_upper_bound=2 * reach)[0]))
    for ranks in _CANDIDATES:
        ranks = [k for k in ranks if k <= len(cells)]
        if not (ranks and todo.size):
            break
        candidates = tree.query(stations[todo], ranks)[1]
        for column in range(len(ranks)):
            cell = cells[candidates[:, column]]
            shares, inside = _inside_cell(points[cell], stations[todo])
            index[todo[inside]] = cell[inside]
            weights[todo[inside]] = shares[inside]
            todo = todo[~inside]
            candidates = candidates[~inside]
    return index, weights


def _cells(grid: Grid) -> np.ndarray:
    """The flat indices (cell, 4) of the corners of a 2-D grid's cells, also across any seam."""
    rows, columns = grid.vectors.shape[:2]
    i = np.arange(rows if grid.dims[0] in grid.periodic else rows - 1)[:, None]
    j = np.arange(columns if grid.dims[1] in grid.periodic else columns - 1)[None, :]
    steps = ((0, 0), (0, 1), (1, 0), (1, 1))
    corners = [(i + down) % rows * columns + (j + right) % columns for down, right in steps]
    return np.stack(corners, -1).reshape(-1, 4)


def _inside_cell(corners: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert the bilinear map by Newton's method, on the plane that touches each station."""
    height = np.einsum("sck,sk->sc", corners, at)
    with np.errstate(all="ignore"):
        a, b, c, d = np.moveaxis(corners / height[..., None] - at[:, None], 1, 0)
        u, v = np.full((2, len(at), 1), 0.5)
        for _ in range(_NEWTON):
            du = (b - a) * (1 - v) + (d - c) * v
            dv = (c - a) * (1 - u) + (d - b) * u
            miss = a * (1 - v) + c * v + u * du
            sides = (du, dv), (miss, dv), (du, miss)
            area, step_u, step_v = ((np.cross(*s) * at).sum(1, keepdims=True) for s in sides)
            u = u - step_u / area
            v = v - step_v / area
        inside = (np.maximum(np.abs(u - 0.5), np.abs(v - 0.5)) <= 0.5 + _SLACK)[:, 0]
        inside &= (height > 0).all(1) & (np.hypot(step_u, step_v) < _SLACK * np.abs(area))[:, 0]
    u, v = (np.where(np.abs(w - 0.5) > 0.5 - 1e-6, w > 0.5, w) for w in (u, v))
    return np.hstack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v]), inside


def _scattered(grid: Grid, stations: np.ndarray) -> Corners:
    """Inverse-square weights on the four nearest points of an unstructured or tiled grid."""
    points = grid.vectors.reshape(-1, 3)
    placed = np.flatnonzero(np.isfinite(points).all(1))
    tree = cKDTree(points[placed])
    ranks = list(range(1, min(4, tree.n) + 1))
    distance, index = tree.query(stations, ranks)
    spacing = tree.query(tree.data[index[:, 0]], ranks[-1:])[0]
    weights = np.maximum(distance, 1e-12) ** -2.0
    weights[weights < 1e-9 * weights[:, :1]] = 0
    inside = distance[:, :1] <= spacing + 1e-9
    return placed[index], weights / weights.sum(1, keepdims=True) * inside
