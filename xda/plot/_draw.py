"""Drawing a field on its grid."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xda.cf._grid import Grid
from xda.cf._interpolation import horizontal_weights
from xda.plot._labels import with_units
from xda.plot._projection import DEGREES, coastlines, extent, is_global


def draw_plane(
    ax: Any, field: xr.DataArray, grid: Grid, values: np.ndarray, style: dict[str, Any]
) -> Any:
    x = grid.x.dim if grid.x else grid.dims[1]
    (y,) = set(grid.dims) - {x}
    values = values if grid.dims[0] == y else values.T
    ax.set(xlabel=with_units(x, field[x]), ylabel=with_units(y, field[y]), aspect="equal")
    return ax.pcolormesh(field[x], field[y], values, shading="nearest", rasterized=True, **style)


def draw_globe(ax: Any, grid: Grid, values: np.ndarray, style: dict[str, Any]) -> Any:
    assert grid.lon is not None and grid.lat is not None
    lon, lat, whole = grid.lon.values, grid.lat.values, is_global(grid)
    if values.ndim == 1:
        drawn = ax.scatter(
            lon, lat, c=values, s=min(4e4 / len(lon), 30), linewidths=0, transform=DEGREES, **style
        )
    elif grid.crs is None and grid.x is not None and grid.y is not None:
        drawn = _regular(ax, grid, values, style)
    else:
        drawn = _warped(ax, grid, values, style)
    if whole:
        ax.set_global()
    else:
        x, y = ax.projection.transform_points(DEGREES, lon, lat).reshape(-1, 3).T[:2]
        x, y = x[np.isfinite(x + y)], y[np.isfinite(x + y)]
        ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    ax.add_feature(
        coastlines(extent(grid)[2] < 35),
        facecolor="none",
        edgecolor="0.15",
        linewidth=0.6,
        zorder=2,
    )
    lines = ax.gridlines(
        draw_labels=False if whole else {"bottom": "x", "left": "y"},
        x_inline=False,
        y_inline=False,
        rotate_labels=False,
        color="0.4",
        alpha=0.4,
        linewidth=0.4,
    )
    lines.xlabel_style = lines.ylabel_style = {"size": 8}
    return drawn


def _regular(ax: Any, grid: Grid, values: np.ndarray, style: dict[str, Any]) -> Any:
    """Cells between their edges; a global grid is cut at the map's own seam to lose none."""
    assert grid.x is not None and grid.y is not None
    (lon, columns), (lat, rows) = grid.x.line, grid.y.line
    values = (values if grid.dims[0] == grid.y.dim else values.T)[np.ix_(rows, columns)]
    centre = float(ax.projection.proj4_params.get("lon_0", 0)) + float(
        ax.projection.proj4_params.get("pm", 0)
    )
    if grid.x.closed:
        order = np.argsort((lon - centre + 180) % 360)
        lon = ((lon - centre + 180) % 360 - 180)[order]
        lon, values = (
            np.r_[lon[-1] - 360, lon, lon[0] + 360],
            values[:, np.r_[order[-1], order, order[0]]],
        )
        x = _edges(lon).clip(-179.999, 179.999) + centre
    else:
        x = _edges(lon)
    return ax.pcolormesh(
        x, _edges(lat).clip(-90, 90), values, transform=DEGREES, rasterized=True, **style
    )


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _warped(ax: Any, grid: Grid, values: np.ndarray, style: dict[str, Any]) -> Any:
    """A grid of any shape, as an image: each pixel takes the value at its own place."""
    assert grid.lon is not None and grid.lat is not None
    x, y = (
        ax.projection.transform_points(DEGREES, grid.lon.values, grid.lat.values)
        .reshape(-1, 3)
        .T[:2]
    )
    known = np.isfinite(x + y)
    box = (x[known].min(), x[known].max(), y[known].min(), y[known].max())
    if is_global(grid):
        box = (*ax.projection.x_limits, *ax.projection.y_limits)
    xs, ys = np.linspace(*box[:2], 721), np.linspace(*box[2:], 481)
    lon, lat = (
        DEGREES.transform_points(
            ax.projection, *np.meshgrid((xs[1:] + xs[:-1]) / 2, (ys[1:] + ys[:-1]) / 2)
        )
        .reshape(-1, 3)
        .T[:2]
    )
    index, weights = horizontal_weights(grid, lon, lat)
    nearest = np.take_along_axis(index, weights.argmax(1)[:, None], 1)[:, 0]
    image = np.where(weights.any(1), values.ravel()[nearest], np.nan).reshape(len(ys) - 1, -1)
    return plt.Axes.pcolormesh(ax, xs, ys, image, rasterized=True, **style)
