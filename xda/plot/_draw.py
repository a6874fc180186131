"""Drawing a field on its grid."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xda.cf._grid import Grid
from xda.cf._interpolation import horizontal_weights
from xda.cf._sphere import wrapped
from xda.plot._labels import with_units
from xda.plot._projection import DEGREES, coastlines, extent, is_global


def draw_plane(
    ax: Any, field: xr.DataArray, grid: Grid, values: np.ndarray, style: dict[str, Any]
) -> Any:
    """Draw `values`, of shape `grid.dims`, on plain axes. Returns what a colour bar needs."""
    x = grid.x.dim if grid.x else grid.dims[1]
    (y,) = set(grid.dims) - {x}
    values = values if grid.dims[0] == y else values.T
    ax.set(xlabel=with_units(x, field[x]), ylabel=with_units(y, field[y]), aspect="equal")
    return ax.pcolormesh(field[x], field[y], values, shading="nearest", rasterized=True, **style)


def draw_globe(ax: Any, grid: Grid, values: np.ndarray, style: dict[str, Any]) -> Any:
    """As `draw_plane`, on cartopy's axes and with coastlines."""
    assert grid.lon is not None and grid.lat is not None
    if values.ndim == 1:
        dots = {"s": min(4e4 / len(values), 30), "linewidths": 0, "transform": DEGREES}
        drawn = ax.scatter(grid.lon.values, grid.lat.values, c=values, **dots | style)
    elif grid.crs is None and grid.x is not None and grid.y is not None:
        drawn = _regular(ax, grid, values, style)
    else:
        drawn = _warped(ax, grid, values, style)
    box = _box(ax, grid)
    ax.set(xlim=box[:2], ylim=box[2:])
    coasts = coastlines(fine=extent(grid)[2] < 35)
    ax.add_feature(coasts, facecolor="none", edgecolor="0.15", linewidth=0.6, zorder=2)
    lines = ax.gridlines(color="0.4", alpha=0.4, linewidth=0.4, x_inline=False, y_inline=False)
    if not is_global(grid):
        lines.bottom_labels, lines.left_labels, lines.rotate_labels = "x", "y", False
        lines.xlabel_style = lines.ylabel_style = {"size": 8}
    return drawn


def _box(ax: Any, grid: Grid) -> tuple[float, ...]:
    """The grid's left, right, bottom and top on the map."""
    assert grid.lon is not None and grid.lat is not None
    if is_global(grid):
        return (*ax.projection.x_limits, *ax.projection.y_limits)
    points = ax.projection.transform_points(DEGREES, grid.lon.values, grid.lat.values)
    x, y = points[np.isfinite(points).all(-1)].T[:2]
    return x.min(), x.max(), y.min(), y.max()


def _regular(ax: Any, grid: Grid, values: np.ndarray, style: dict[str, Any]) -> Any:
    """Cells between their edges; a global grid is cut at the map's own seam to lose none."""
    assert grid.x is not None and grid.y is not None
    (lon, columns), (lat, rows) = grid.x.line, grid.y.line
    values = (values if grid.dims[0] == grid.y.dim else values.T)[np.ix_(rows, columns)]
    x, y = _edges(lon), _edges(lat).clip(-90, 90)
    if grid.x.closed:
        centre = sum(float(ax.projection.proj4_params.get(key, 0)) for key in ("lon_0", "pm"))
        lon = wrapped(lon - centre)
        order = np.argsort(lon)
        lon, values = lon[order], values[:, np.r_[order[-1], order, order[0]]]
        x = _edges(np.r_[lon[-1] - 360, lon, lon[0] + 360]).clip(-179.999, 179.999) + centre
    return ax.pcolormesh(x, y, values, transform=DEGREES, rasterized=True, **style)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _warped(ax: Any, grid: Grid, values: np.ndarray, style: dict[str, Any]) -> Any:
    """A grid of any shape, as an image: each pixel takes the value at its own place."""
    box = _box(ax, grid)
    xs, ys = np.linspace(box[0], box[1], 721), np.linspace(box[2], box[3], 481)
    pixels = np.meshgrid((xs[1:] + xs[:-1]) / 2, (ys[1:] + ys[:-1]) / 2)
    lon, lat, _ = DEGREES.transform_points(ax.projection, *pixels).reshape(-1, 3).T
    index, weights = horizontal_weights(grid, lon, lat)
    nearest = np.take_along_axis(index, weights.argmax(1)[:, None], 1)[:, 0]
    image = np.where(weights.any(1), values.ravel()[nearest], np.nan).reshape(len(ys) - 1, -1)
    return plt.Axes.pcolormesh(ax, xs, ys, image, rasterized=True, **style)
