"""Maps of an ensemble."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from cartopy.crs import Projection
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes

from xda import cf
from xda.observations import Observations, as_observations
from xda.plot._draw import draw_contours, draw_globe, draw_plane, in_view
from xda.plot._marks import mark_reports
from xda.plot._projection import box_grid, choose_projection
from xda.plot._select import at_labels, at_time, one_variable
from xda.plot._style import add_colorbar, colour_style, literal, new_axes, rain_style, with_units
from xda.support import listing, one_of, positive
from xda.verification import pairs

_FALLING = re.compile("precipitation|rainfall|snowfall")
_TITLES = {"mean": "ensemble mean", "spread": "ensemble spread", "error": "error of the mean"}


def map(
    ds: cf.Labelled,
    variable: str | None = None,
    kind: str | None = None,
    *,
    time: object = None,
    level: float | str | None = None,
    member: object = None,
    sel: dict[str, object] | None = None,
    truth: object = None,
    obs: object = None,
    units: str | None = None,
    extent: Sequence[float] | None = None,
    contours: float | None = None,
    ax: Axes | None = None,
    projection: Projection | None = None,
    title: str | None = None,
    colorbar: bool = True,
    robust: bool = False,
    figsize: tuple[float, float] | None = None,
    **style: Any,
) -> Axes:
    """Draw one field of an ensemble, or of a single state, and return the axes.

    Args:
        ds: a Dataset or DataArray.
        variable: needed if there are several. It may be one that the state implies, such as
            "wind_speed", or "eastward_wind" where its winds point along the grid.
        kind: "mean", "spread", "member" or "error" (mean minus truth). By default it is "member" if
            a member is given, "error" if a truth is, and else "mean".
        time: by default the last.
        level: needed if there are several; a number, or a string such as "500 hPa".
        member: a member's label.
        sel: labels along any further dimensions.
        truth: for the error.
        obs: `Observations`, or a list of them. Dots mark the places that reported at this time,
            and crosses those whose value the run rejected.
        units: of the colours, such as "degC" or "hPa"; by default the variable's own.
        extent: (west, east, south, north) in degrees, or a plane's limits in x and y.
        contours: the interval between lines of equal value, such as isobars, in those units.
        ax: axes to draw on. Plain axes give their place to a map.
        projection: a cartopy projection; by default one that suits the grid.
        title: replaces the default title.
        colorbar: whether to add one.
        robust: take the colours' range from the 2nd and 98th percentiles.
        figsize: of a new figure, in inches.
        **style: passed to `pcolormesh`, such as `cmap`, `vmin` and `vmax`.

    Example:
        >>> ds = xda.ensemble(xda.systems.Atmosphere().simulate(1, seed=1), 2)
        >>> ax = xda.plot.map(ds, "t", units="degC", contours=5, title="Temperature")
        >>> ax.figure.savefig("map.png")
    """
    ds = cf.as_dataset(ds, "what is drawn")
    # The caller's own names for the member and the time serve too.
    member = style.pop(str(cf.find_member(ds)), member)
    if axis := cf.find_time(ds):
        time = style.pop(axis.name, time)
    if isinstance(truth, xr.DataArray):
        truth = truth.rename(one_variable(ds, variable))
    kind = _kind(kind, member, truth)
    if extent is not None and len(extent) != 4:
        raise ValueError(f"extent must be (west, east, south, north), not {extent!r}")
    if variable is not None and variable not in ds.data_vars:
        ds = _implied(ds, variable)
        if isinstance(truth, xr.Dataset) and variable not in truth:
            truth = _implied(truth, variable)

    name = one_variable(ds, variable)
    state, when = at_time(cf.masked(ds), time)
    grid = _grid(state, ds[name])
    field, what = _field(state, name, kind, member, truth)
    labels = {k: style.pop(k) for k in list(style) if k in field.dims} | (sel or {})
    if level is not None:
        labels["level"] = level
    field, notes = at_labels(field, labels, grid.dims)
    if name in cf.grid_components(ds) and kind != "error":
        notes.append("along the grid")
    values = field.transpose(*grid.dims).values.astype(float)
    values, units = _in_units(values, ds[name], units, _is_difference(ds[name], kind))

    if ax is None:
        ax = new_axes(figsize or ((6, 5) if grid.lon is None else (8, 5.2)))
    view = grid if extent is None else box_grid(extent)
    if grid.lon is not None:
        ax = map_axes(ax, projection or choose_projection(ds, view))
    shown = values if extent is None else values[in_view(ax, field, grid, extent)]
    if not _is_difference(ds[name], kind):
        bounds = cf.physical_bounds(field.assign_attrs(ds[name].attrs))
        shown = shown.clip(*_in_units(np.array(bounds), ds[name], units, False)[0])
    style = _colours(shown, ds[name], units, kind, robust, style)
    if grid.lon is None:
        drawn = draw_plane(ax, field, grid, values, extent, style)
    else:
        dots = values.ndim == 1 and not cf.is_mesh(ds, grid)
        drawn = draw_globe(ax, grid, values, view, style, dots)
    if contours is not None:
        draw_contours(ax, field, grid, values, positive("contours", contours))
    if obs is not None:
        for reports in as_observations(obs):
            mark_reports(ax, reports, ds, state, name, grid)
    empty = "no values" if np.isnan(values).all() else ""
    default = _title([str(ds[name].attrs.get("long_name", name)), *notes], [what, when, empty])
    ax.set_title(default if title is None else literal(title), fontsize=11)
    if colorbar:
        label = with_units(name if kind in ("mean", "member") else f"{kind} of {name}", units)
        add_colorbar(ax, drawn, shown, label)
    return ax


def _kind(kind: str | None, member: object, truth: object) -> str:
    """The kind asked for, or the one that the other arguments imply."""
    if kind:
        one_of("kind", kind, ("mean", "member", "spread", "error"))
        return kind
    if member is not None:
        return "member"
    return "mean" if truth is None else "error"


def _grid(state: xr.Dataset, array: xr.DataArray) -> cf.Grid:
    """The grid on which a variable is drawn."""
    grid = cf.grid_of(state, str(array.name))
    drawable = len(grid.dims) == 2 or grid.lon is not None
    if not (drawable and grid.dims and set(grid.dims) <= set(array.dims)):
        raise ValueError(f"{array.name!r} has the dimensions {array.dims}, and no grid to map")
    return grid


def _is_difference(array: xr.DataArray, kind: str) -> bool:
    return kind in ("spread", "error") or array.attrs.get("units_metadata") == cf.DIFFERENCE


def _colours(
    shown: np.ndarray,
    like: xr.DataArray,
    units: str | None,
    kind: str,
    robust: bool,
    style: dict[str, Any],
) -> dict[str, Any]:
    """`colour_style`, but rain has its own, directions a circle, and Celsius no centre."""
    if _is_difference(like, kind):
        return colour_style(shown, kind, robust, True, style)
    name = str(like.name)
    quantity = cf.likely_quantity(name, like)
    if quantity is not None and _FALLING.search(quantity.name) and not (shown < 0).any():
        return rain_style(shown, robust, style)
    if turn := cf.full_turn(name, like):
        turn = cf.convert(turn, cf.units_of(like), units, name)
        style = {"cmap": "twilight", "vmin": 0, "vmax": turn} | style
    celsius = cf.compatible(units, "K") and cf.conversion(units, "K", "")[1] != 0
    return colour_style(shown, kind, robust, not celsius, style)


def _title(*lines: list[str]) -> str:
    return "\n".join(literal(", ".join(filter(None, line))) for line in lines)


def _implied(ds: xr.Dataset, variable: str) -> xr.Dataset:
    """`ds` with a variable that follows from its own, if that is the name of a quantity."""
    if cf.quantity_of(variable, xr.Variable((), 0)) is None:
        return ds
    from xda.operators import OnGrid, Request  # this needs torch

    return ds.assign({variable: OnGrid({variable: Request.of(variable)})(ds)[variable].variable})


def _in_units(
    values: np.ndarray, like: xr.DataArray, units: str | None, difference: bool
) -> tuple[np.ndarray, str | None]:
    """The values in `units`, or as they are, and which units those are."""
    present = cf.units_of(like)
    if units is not None and present is None:
        raise ValueError(f"{like.name!r} has no `units` attribute to convert from")
    return cf.convert(
        values, present, units, repr(like.name), difference=difference
    ), units or present


def _field(
    state: xr.Dataset, name: str, kind: str, label: object, truth: object
) -> tuple[xr.DataArray, str]:
    """The field to draw, and what it is."""
    array = state[name]
    member = cf.find_member(state[name])
    if kind == "error":
        return _error(state, name, truth), _TITLES[kind]
    if member is None and kind == "mean":
        return array, ""
    member = cf.member_dim(array)
    if kind == "member":
        label = array[member].values[0] if label is None else label
        return at_labels(array, {member: label}, set(array.dims) - {member})[0], f"member {label}"
    if turn := cf.full_turn(name, array):
        array = cf.unwrapped(array, member, turn)
        if kind == "mean":
            return array.mean(member) % turn, _TITLES[kind]
    return (array.mean(member) if kind == "mean" else array.std(member, ddof=1)), _TITLES[kind]


def _error(state: xr.Dataset, name: str, truth: object) -> xr.DataArray:
    """The mean of one variable, less its truth."""
    if truth is None or isinstance(truth, Observations):
        raise ValueError("a map of the error needs truth=, a Dataset on the same grid")
    needed = [name]
    components = cf.grid_components(state)
    if name in components:  # it may have to be turned
        needed += [*components, "SINALPHA", "COSALPHA"]
    ensemble = state.drop_vars([k for k in state if k not in needed and state[k].ndim])
    if cf.find_member(state[name]) is None:
        ensemble = ensemble.expand_dims(member=1)
    paired = dict(pairs(ensemble, truth))
    if name not in paired:
        raise ValueError(f"the truth has no {name!r}, only {listing(paired)}")
    pair = paired[name]
    assert pair.truth is not None
    mean = pair.members.mean(pair.member)
    return mean.copy(data=(mean.variable - pair.truth).data)


def map_axes(ax: Axes, projection: Projection) -> GeoAxes:
    """`ax` if it is a map, and else a map in its place."""
    if hasattr(ax, "projection"):
        return ax
    figure = ax.figure
    place = ax.get_subplotspec()
    ax.remove()
    return figure.add_subplot(place, projection=projection)
