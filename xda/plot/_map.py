"""Maps of an ensemble."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xda import cf
from xda.observations import Observations, as_observations
from xda.plot._draw import draw_contours, draw_globe, draw_plane, in_view
from xda.plot._marks import mark_reports
from xda.plot._projection import box_grid, choose_projection
from xda.plot._select import at_labels, at_time, one_variable
from xda.plot._style import add_colorbar, colour_style, literal, with_units
from xda.support import listing, one_of, positive
from xda.verification import pairs

_TITLES = {"mean": "ensemble mean", "spread": "ensemble spread", "error": "error of the mean"}


def map(
    ds: cf.Labelled,
    variable: str | None = None,
    kind: str | None = None,
    *,
    time: Any = None,
    level: Any = None,
    member: Any = None,
    sel: dict[str, Any] | None = None,
    truth: Any = None,
    obs: Any = None,
    units: str | None = None,
    extent: Sequence[float] | None = None,
    contours: float | None = None,
    ax: Any = None,
    projection: Any = None,
    title: str | None = None,
    colorbar: bool = True,
    robust: bool = False,
    figsize: tuple[float, float] | None = None,
    **style: Any,
) -> Any:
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
    axis = cf.find_time(ds)  # the caller's own names for these serve too
    member = style.pop(str(cf.find_member(ds)), member)
    time = style.pop(axis.name, time) if axis else time
    if isinstance(truth, xr.DataArray):
        truth = truth.rename(one_variable(ds, variable))
    kind = kind or ("member" if member is not None else "mean" if truth is None else "error")
    one_of("kind", kind, ("mean", "member", "spread", "error"))
    if variable is not None and variable not in ds.data_vars:
        ds = _implied(ds, variable)
        truth = (
            _implied(truth, variable)
            if isinstance(truth, xr.Dataset) and variable not in truth
            else truth
        )
    name, (state, when) = one_variable(ds, variable), at_time(cf.masked(ds), time)
    grid = cf.grid_of(state, name)
    drawable = len(grid.dims) == 2 or grid.lon is not None
    if not (drawable and grid.dims and set(grid.dims) <= set(ds[name].dims)):
        raise ValueError(f"{name!r} has the dimensions {ds[name].dims}, and no grid to map")
    field, what = _field(state, name, kind, member, truth)
    labels = {k: style.pop(k) for k in list(style) if k in field.dims} | (sel or {})
    field, notes = at_labels(field, labels | ({} if level is None else {"level": level}), grid.dims)
    values = field.transpose(*grid.dims).values.astype(float)
    declared = ds[name].attrs.get("units_metadata") == cf.DIFFERENCE
    difference = kind in ("spread", "error") or declared
    values, units = _in_units(values, ds[name], units, difference)
    if extent is not None and len(extent) != 4:
        raise ValueError(f"extent must be (west, east, south, north), not {extent!r}")

    if ax is None:
        size = figsize or ((6, 5) if grid.lon is None else (8, 5.2))
        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    view = grid if extent is None else box_grid(extent)
    if grid.lon is not None:
        ax = _map_axes(ax, projection or choose_projection(ds, view))
    shown = values if extent is None else values[in_view(ax, field, grid, extent)]
    celsius = not difference and cf.compatible(units, "K") and cf.conversion(units, "K", "")[1] != 0
    if (turn := cf.full_turn(name, ds[name])) and not difference:
        style = {
            "cmap": "twilight",
            "vmin": 0,
            "vmax": cf.convert(turn, cf.units_of(ds[name]), units, name),
        } | style
    style = colour_style(shown, kind, robust, not celsius, style)
    if grid.lon is None:
        drawn = draw_plane(ax, field, grid, values, extent, style)
    else:
        drawn = draw_globe(
            ax, grid, values, view, style, dots=values.ndim == 1 and not cf.is_mesh(ds, grid)
        )
    if contours is not None:
        draw_contours(ax, field, grid, values, positive("contours", contours))
    for reports in () if obs is None else as_observations(obs):
        mark_reports(ax, reports, ds, state, name, grid)
    long_name = ds[name].attrs.get("long_name", name)
    if name in cf.grid_components(ds) and kind != "error":
        notes.append("along the grid")
    lines = ([str(long_name), *notes], [what, when, "no values" * bool(np.isnan(values).all())])
    default = "\n".join(literal(", ".join(filter(None, line))) for line in lines)
    ax.set_title(default if title is None else literal(title), fontsize=11)
    if colorbar:
        label = with_units(name if kind in ("mean", "member") else f"{kind} of {name}", units)
        add_colorbar(ax, drawn, shown, label)
    return ax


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
    own = cf.units_of(like)
    if units is not None and own is None:
        raise ValueError(f"{like.name!r} has no `units` attribute to convert from")
    return cf.convert(values, own, units, repr(like.name), difference=difference), units or own


def _field(
    state: xr.Dataset, name: str, kind: str, label: Any, truth: Any
) -> tuple[xr.DataArray, str]:
    """The field to draw, and what it is."""
    array, member = state[name], cf.find_member(state[name])
    if kind == "error":
        if truth is None or isinstance(truth, Observations):
            raise ValueError("a map of the error needs truth=, a Dataset on the same grid")
        turning = [*cf.grid_components(state), "SINALPHA", "COSALPHA"] * (
            name in cf.grid_components(state)
        )
        ensemble = state.drop_vars(
            [k for k in state if k not in (name, *turning) and state[k].ndim]
        )
        each = dict(pairs(ensemble if member else ensemble.expand_dims(member=1), truth))
        if name not in each:
            raise ValueError(f"the truth has no {name!r}, only {listing(truth)}")
        pair = each[name]
        assert pair.truth is not None
        mean = pair.members.mean(pair.member)
        return mean.copy(data=(mean.variable - pair.truth).data), _TITLES[kind]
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


def _map_axes(ax: Any, projection: Any) -> Any:
    if hasattr(ax, "projection"):
        return ax
    figure, place = ax.figure, ax.get_subplotspec()
    ax.remove()
    return figure.add_subplot(place, projection=projection)
