"""Drawing a field on its grid."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator
from scipy.ndimage import binary_dilation

from xda import cf
from xda.plot._projection import DEGREES, box_grid, coastlines, is_global, projected, reach_of
from xda.plot._style import relative_size, with_units

_MERIDIAN_STEPS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30)  # degrees
_MOST_LINES = 200
_MOST_LABELS = 8  # beyond which only every other line has one


def draw_plane(
    ax: Axes,
    field: xr.DataArray,
    grid: cf.Grid,
    values: np.ndarray,
    box: Sequence[float] | None,
    style: dict[str, Any],
) -> ScalarMappable:
    """Draw `values`, of shape `grid.dims`, on plain axes. Returns what a colour bar needs."""
    x, y = (field[dim] for dim in plane_dims(grid))
    values = values if grid.dims[0] == y.name else values.T
    ax.set(xlabel=with_units(x.name, cf.units_of(x)), ylabel=with_units(y.name, cf.units_of(y)))
    ax.set_aspect("equal")
    if box is not None:
        ax.set(xlim=box[:2], ylim=box[2:])
    return ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)


def plane_dims(grid: cf.Grid) -> tuple[str, str]:
    """The dimensions that run across and up the picture."""
    x = grid.x.dim if grid.x else grid.dims[1]
    return x, next(dim for dim in grid.dims if dim != x)


def in_view(ax: GeoAxes, field: xr.DataArray, grid: cf.Grid, box: Sequence[float]) -> np.ndarray:
    """Which of the grid's cells show, if only in part, on a map of (west, east, south, north)."""
    if grid.lon is None or grid.lat is None:
        axes = (field[dim].variable.to_base_variable() for dim in plane_dims(grid))
        x, y = (axis.set_dims({d: field.sizes[d] for d in grid.dims}).values for axis in axes)
        left, right, bottom, top = box
    else:
        points = ax.projection.transform_points(DEGREES, np.ravel(grid.lon), np.ravel(grid.lat))
        x, y = (points[:, k].reshape(grid.lon.shape) for k in (0, 1))
        left, right, bottom, top = _box(ax, box_grid(box))
    inside = (x >= left) & (x <= right) & (y >= bottom) & (y <= top)
    if not inside.any():
        raise ValueError(f"no grid point lies within extent = {box}: (west, east, south, north)")
    return inside if inside.ndim != 2 else binary_dilation(inside, np.ones((3, 3), bool))


def draw_globe(
    ax: GeoAxes, grid: cf.Grid, values: np.ndarray, view: cf.Grid, style: dict[str, Any], dots: bool
) -> ScalarMappable:
    """As `draw_plane`, on cartopy's axes and with coastlines. The map shows the area of `view`.

    Stations are drawn as `dots`, and the cells of any other grid as areas.
    """
    assert grid.lon is not None and grid.lat is not None
    box = _box(ax, view)
    if dots or (values.ndim == 1 and {"s", "marker"} & set(style)):
        marks = {"s": min(4e4 / len(values), 30), "linewidths": 0, "transform": DEGREES}
        drawn = ax.scatter(grid.lon.values, grid.lat.values, c=values, **marks | style)
    elif grid.crs is None and grid.x is not None and grid.y is not None:
        drawn = _regular(ax, grid, values, style)
    else:
        drawn = _warped(ax, grid, values, box, style)
    if dots and not is_global(view):  # the outermost would be cut in half
        margin = 0.03 * np.ptp(np.reshape(box, (2, 2)), axis=1).max()
        box = tuple(box + margin * np.array([-1, 1, -1, 1]))
    ax.set(xlim=box[:2], ylim=box[2:])
    coasts = coastlines(fine=reach_of(view)[2] < 35)
    halo = [withStroke(linewidth=1.4, foreground="white", alpha=0.35)]  # for dark colours
    _draw_lines(ax, coasts, color="0.15", linewidth=0.6, path_effects=halo)
    _graticule(ax, view, aspect=(box[1] - box[0]) / (box[3] - box[2]))
    return drawn


def _draw_lines(ax: GeoAxes, lines: Sequence[np.ndarray], **style: Any) -> None:
    drawn = LineCollection([projected(lines, ax.projection)], zorder=2, **style)
    ax.add_collection(drawn, autolim=False)


def _graticule(ax: GeoAxes, view: cf.Grid, aspect: float) -> None:
    """Meridians and parallels; on a regional map, with as many labels as its width holds."""
    style = {"color": "0.4", "alpha": 0.4, "linewidth": 0.4}
    if is_global(view):
        meridians = [np.linspace((lon, -90), (lon, 90), 181) for lon in range(-180, 180, 60)]
        parallels = [np.linspace((-180, lat), (180, lat), 361) for lat in range(-60, 90, 30)]
        _draw_lines(ax, meridians + parallels, **style)
        return
    lines = ax.gridlines(x_inline=False, y_inline=False, **style)
    assert view.lon is not None
    lines.bottom_labels = "x"
    lines.left_labels = "y"
    lines.rotate_labels = False
    lines.xlabel_style = lines.ylabel_style = {"size": 8}
    room = ax.get_position(original=True).size * ax.figure.get_size_inches()
    labels = np.clip(min(room[0], room[1] * aspect) / 0.6, 3, 8)  # each takes 0.6 inches
    centre = reach_of(view)[0]
    width = 2 * np.nanmax(np.abs(cf.wrapped(view.lon.values - centre)))
    step = next((step for step in _MERIDIAN_STEPS if step * labels >= width), 60)
    ticks = step * (round(centre / step) + np.arange(-12, 13))
    lines.xlocator = FixedLocator(np.unique(cf.wrapped(ticks).round(6)).tolist())


def _box(ax: GeoAxes, grid: cf.Grid) -> tuple[float, ...]:
    """The left, right, bottom and top of the grid's cells on the map."""
    assert grid.lon is not None and grid.lat is not None
    if is_global(grid):
        return (*ax.projection.x_limits, *ax.projection.y_limits)
    lon = grid.lon.values
    lat = grid.lat.values
    if grid.crs is None and grid.x is not None and grid.y is not None:
        lon, lat = np.meshgrid(_edges(grid.x.line[0]), _edges(grid.y.line[0]).clip(-90, 90))
    points = ax.projection.transform_points(DEGREES, lon.ravel(), lat.ravel())
    x, y = points[np.isfinite(points).all(-1)].T[:2]
    return x.min(), x.max(), y.min(), y.max()


def _regular(
    ax: GeoAxes, grid: cf.Grid, values: np.ndarray, style: dict[str, Any]
) -> ScalarMappable:
    """Cells between their edges; a global grid is cut at the map's own seam to lose none."""
    assert grid.x is not None and grid.y is not None
    (lon, columns) = grid.x.line
    (lat, rows) = grid.y.line
    values = (values if grid.dims[0] == grid.y.dim else values.T)[np.ix_(rows, columns)]
    x = _edges(lon)
    y = _edges(lat).clip(-90, 90)
    if grid.x.closed:
        centre = sum(float(ax.projection.proj4_params.get(key, 0)) for key in ("lon_0", "pm"))
        lon = cf.wrapped(lon - centre)
        order = np.argsort(lon)
        lon = lon[order]
        values = values[:, np.r_[order[-1], order, order[0]]]
        x = _edges(np.r_[lon[-1] - 360, lon, lon[0] + 360]).clip(-179.999, 179.999) + centre
    return ax.pcolormesh(x, y, values, transform=DEGREES, rasterized=True, **style)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _warped(
    ax: GeoAxes, grid: cf.Grid, values: np.ndarray, box: Sequence[float], style: dict[str, Any]
) -> ScalarMappable:
    """A grid of any shape, as an image: each pixel takes the value at its own place."""
    xs = np.linspace(box[0], box[1], 721)
    ys = np.linspace(box[2], box[3], 481)
    index, weights = _at_pixels(ax, grid, (xs[1:] + xs[:-1]) / 2, (ys[1:] + ys[:-1]) / 2)
    nearest = np.take_along_axis(index, weights.argmax(1)[:, None], 1)[:, 0]
    image = np.where(weights.any(1), values.ravel()[nearest], np.nan).reshape(len(ys) - 1, -1)
    return plt.Axes.pcolormesh(ax, xs, ys, image, rasterized=True, **style)


def _at_pixels(
    ax: GeoAxes, grid: cf.Grid, xs: np.ndarray, ys: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The cells around each point of a mesh on the map, row by row, and their weights."""
    lon, lat, _ = DEGREES.transform_points(ax.projection, *np.meshgrid(xs, ys)).reshape(-1, 3).T
    return cf.horizontal_weights(grid, lon, lat)


def draw_contours(
    ax: GeoAxes, field: xr.DataArray, grid: cf.Grid, values: np.ndarray, interval: float
) -> None:
    """Labelled lines at the multiples of `interval`, over a field that is already drawn."""
    if grid.lon is None:
        xs, ys = (field[dim].values for dim in plane_dims(grid))
        image = values.T if grid.dims[0] == plane_dims(grid)[0] else values
    else:
        (left, right) = ax.get_xlim()
        (bottom, top) = ax.get_ylim()
        xs = np.linspace(left, right, 360)
        ys = np.linspace(bottom, top, 240)
        index, weights = _at_pixels(ax, grid, xs, ys)
        image = np.where(weights != 0, weights * values.ravel()[index], 0).sum(1)
        image = np.where(weights.any(1), image, np.nan).reshape(len(ys), -1)
    if not np.isfinite(image).any():
        return
    first = np.ceil(np.nanmin(image) / interval)
    last = np.floor(np.nanmax(image) / interval)
    if last - first > _MOST_LINES:
        raise ValueError(
            f"contours={interval:g} would draw {last - first:.0f} lines: give the interval in the "
            "units of the colours"
        )
    if first <= last:
        levels = interval * np.arange(first, last + 1) + 0.0  # the sum turns -0 into 0
        limits = (ax.get_xlim(), ax.get_ylim())
        size = relative_size(ax)
        lines = plt.Axes.contour(ax, xs, ys, image, levels, colors="white", linewidths=0.7 * size)
        labelled = levels if len(levels) <= _MOST_LABELS * size else levels[int(first % 2) :: 2]
        halo = withStroke(linewidth=1.2 * size, foreground="0.2", alpha=0.4)  # for light colours
        for part in (lines, *lines.clabel(labelled, fontsize=4 + 4 * size, fmt="%g")):
            part.set_path_effects([halo])
        ax.set(xlim=limits[0], ylim=limits[1])
