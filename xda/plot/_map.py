"""Maps of an ensemble."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import one_of
from xda.cf._axes import Labelled, as_dataset, find, find_member, member_dim
from xda.cf._calendar import PLAIN, calendar_of, to_number
from xda.cf._grid import Grid, find_grid
from xda.cf._labels import match_variable
from xda.cf._time import find_time, time_variable
from xda.observations._observations import Observations
from xda.observations._read import read_observations
from xda.plot._draw import draw_globe, draw_plane
from xda.plot._labels import literal, one_variable, with_units
from xda.plot._projection import DEGREES, choose_projection
from xda.plot._select import at_labels, at_time
from xda.verification._pairs import pairs

_COLOURS = {"mean": "viridis", "member": "viridis", "spread": "magma_r", "error": "RdBu_r"}
_TITLES = {"mean": "ensemble mean", "spread": "ensemble spread", "error": "error of the mean"}


def map(
    ds: Labelled,
    variable: str | None = None,
    kind: str | None = None,
    *,
    time: Any = None,
    level: Any = None,
    member: Any = None,
    sel: dict[str, Any] | None = None,
    truth: Any = None,
    obs: Any = None,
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
        variable: needed if there are several.
        kind: "mean", "spread", "member" or "error" (mean minus truth). By default it is "member" if
            a member is given, "error" if a truth is, and else "mean".
        time: by default the last.
        level: needed if there are several; a number, or a string such as "500 hPa".
        member: a member's label.
        sel: labels along any further dimensions.
        truth: for the error.
        obs: `Observations`, or a list of them. The places that reported at this time are marked.
        ax: axes to draw on. Plain axes give their place to a map.
        projection: a cartopy projection; by default one that suits the grid.
        title: replaces the default title.
        colorbar: whether to add one.
        robust: take the colours' range from the 2nd and 98th percentiles.
        figsize: of a new figure, in inches.
        **style: passed to `pcolormesh`, such as `cmap`, `vmin` and `vmax`.
    """
    ds = as_dataset(ds, "what is drawn")
    axis = find_time(ds)  # the caller's own names for these serve too
    member, time = (
        style.pop(str(find_member(ds)), member),
        style.pop(axis.name if axis else "", time),
    )
    if isinstance(truth, xr.DataArray):
        truth = truth.rename(one_variable(ds, variable))
    kind = kind or ("member" if member is not None else "mean" if truth is None else "error")
    one_of("kind", kind, _COLOURS)
    name, grid = one_variable(ds, variable), find_grid(ds)
    if not (len(grid.dims) == 2 or grid.lon is not None) or not set(grid.dims) <= set(
        ds[name].dims
    ):
        raise ValueError(f"{name!r} has the dimensions {ds[name].dims}, and no grid to map")
    state, when = at_time(ds, time)
    field, what = _field(state, name, kind, member, truth)
    labels = {k: style.pop(k) for k in list(style) if k in field.dims} | (sel or {})
    field, notes = at_labels(field, labels | ({} if level is None else {"level": level}), grid.dims)
    values = field.transpose(*grid.dims).values.astype(float)

    style = _colours(values, kind, robust, style)
    if ax is None:
        size = figsize or ((6, 5) if grid.lon is None else (8, 5.2))
        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    if grid.lon is None:
        drawn = draw_plane(ax, field, grid, values, style)
    else:
        ax = _map_axes(ax, projection or choose_projection(ds, grid))
        drawn = draw_globe(ax, grid, values, style)
    if obs is not None:
        _mark(ax, obs if isinstance(obs, list | tuple) else [obs], ds, state, name, grid)
    long_name = ds[name].attrs.get("long_name", name)
    lines = ([str(long_name), *notes], [what, when])
    default = "\n".join(literal(", ".join(filter(None, line))) for line in lines)
    ax.set_title(default if title is None else literal(title), fontsize=11)
    if colorbar:
        bar = ax.inset_axes([1.03, 0.05, 0.03, 0.9])
        label = with_units(name if kind in ("mean", "member") else f"{kind} of {name}", ds[name])
        ax.figure.colorbar(drawn, cax=bar, label=label, format=_ticks())
    return ax


def _ticks() -> Any:
    formatter = plt.ScalarFormatter(useOffset=False, useMathText=True)
    formatter.set_powerlimits((-3, 7))
    return formatter


def _field(
    state: xr.Dataset, name: str, kind: str, label: Any, truth: Any
) -> tuple[xr.DataArray, str]:
    """The field to draw, and what it is."""
    array, member = state[name], find_member(state[name])
    if kind == "error":
        if truth is None or isinstance(truth, Observations):
            raise ValueError("a map of the error needs truth=, a Dataset on the same grid")
        ensemble = state.drop_vars([k for k in state.data_vars if k != name and state[k].ndim])
        ((_, pair),) = pairs(ensemble if member else ensemble.expand_dims(member=1), truth)
        assert pair.truth is not None
        mean = pair.members.mean(pair.member)
        return mean.copy(data=(mean.variable - pair.truth).data), _TITLES[kind]
    if member is None and kind == "mean":
        return array, ""
    member = member_dim(array)
    if kind == "member":
        label = array[member].values[0] if label is None else label
        return at_labels(array, {member: label}, set(array.dims) - {member})[0], f"member {label}"
    return (array.mean(member) if kind == "mean" else array.std(member, ddof=1)), _TITLES[kind]


def _colours(values: np.ndarray, kind: str, robust: bool, style: dict[str, Any]) -> dict[str, Any]:
    """Fields of both signs get a diverging map centred on zero, and spreads start at zero."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [2 * robust, 100 - 2 * robust]) if finite.size else (0.0, 1.0)
    default: dict[str, Any] = {"cmap": _COLOURS[kind], "vmin": low, "vmax": high}
    if kind == "error" or (kind != "spread" and min(-low, high) > 0.3 * max(-low, high)):
        limit = max(-low, high) or 1.0
        default = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    elif kind == "spread":
        default["vmin"] = 0
    return ({"cmap": default["cmap"]} if "norm" in style else default) | style


def _map_axes(ax: Any, projection: Any) -> Any:
    if hasattr(ax, "projection"):
        return ax
    figure, place = ax.figure, ax.get_subplotspec()
    ax.remove()
    return figure.add_subplot(place, projection=projection)


def _mark(ax: Any, sets: Any, ds: xr.Dataset, state: xr.Dataset, name: str, grid: Grid) -> None:
    """Dots where there are reports near this time: of this variable, or else of any."""
    for obs in sets:
        obs = read_observations(obs) if isinstance(obs, pd.DataFrame) else obs
        obs = obs if isinstance(obs, Observations) else Observations(obs, error=None)
        own = match_variable(name, obs.variables)
        values = obs.values[[own] if own else obs.variables]
        seen = xr.Variable((), False)
        for array in values.data_vars.values():
            seen = seen | array.variable.notnull()
        now, times = find_time(state), time_variable(values)
        if now is not None and times is not None:
            calendar = calendar_of(now.values)
            gap = np.abs(
                to_number(times.values, calendar, "the reports") - to_number(now.values)[0]
            )
            seen = seen & xr.Variable(
                times.dims,
                gap
                <= obs._window(float(ds.attrs.get("xda_step", np.inf)), calendar != PLAIN) + 1e-6,
            )
        own_grid = find_grid(obs.values)
        names = (
            [find(values, "longitude"), find(values, "latitude")]
            if grid.lon is not None
            else [a and a.dim for a in (grid.x, grid.y)]
        )
        x, y = (values[k].variable if k in values.coords else None for k in names)
        if own_grid.crs is not None:
            x, y = own_grid.lon, own_grid.lat
        if x is None or y is None:
            continue
        seen = seen.any([d for d in seen.dims if d not in (*x.dims, *y.dims)])
        sizes = {**x.sizes, **y.sizes}
        places = pd.DataFrame(
            {
                k: v.to_base_variable().set_dims(sizes).values[seen.set_dims(sizes).values]
                for k, v in (("x", x), ("y", y))
            }
        ).drop_duplicates()
        where = {} if grid.lon is None else {"transform": DEGREES}
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        size = float(np.clip(1500 / max(len(places), 1), 1.5, 22))
        ax.scatter(
            places["x"],
            places["y"],
            s=size,
            c="white" if size > 4 else "black",
            edgecolors="black",
            linewidths=0.7 * (size > 4),
            zorder=3,
            **where,
        )
        ax.set(**limits)
