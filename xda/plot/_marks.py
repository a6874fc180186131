"""Marking the places of reports on a map."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.cf._axes import find
from xda.cf._calendar import PLAIN, calendar_of, to_number
from xda.cf._grid import Grid, find_grid
from xda.cf._labels import match_variable
from xda.cf._time import find_time, time_variable
from xda.observations._observations import Observations
from xda.plot._projection import DEGREES


def mark_reports(ax: Any, obs: Observations, state: xr.Dataset, name: str, grid: Grid) -> None:
    """Dots where there are reports near the state's time: of this variable, or else of any."""
    own = match_variable(name, obs.variables)
    values = obs.values[[own] if own else obs.variables]
    x, y = _positions(obs, values, grid)
    if x is None or y is None:
        return
    seen, sizes = _reported(obs, values, state), {**x.sizes, **y.sizes}
    seen = seen.any([d for d in seen.dims if d not in sizes]).set_dims(sizes)
    xs, ys = (v.to_base_variable().set_dims(sizes).values[seen.values] for v in (x, y))
    places = pd.DataFrame({"x": xs, "y": ys}).drop_duplicates()

    size = float(np.clip(1500 / max(len(places), 1), 1.5, 22))
    style: dict[str, Any] = {"c": "white", "edgecolors": "black", "linewidths": 0.7}
    if size <= 4:  # too small for a rim
        style = {"c": "black", "linewidths": 0}
    if grid.lon is not None:
        style["transform"] = DEGREES
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.scatter(places["x"], places["y"], s=size, zorder=3, **style)
    ax.set(**limits)


def _positions(
    obs: Observations, values: xr.Dataset, grid: Grid
) -> tuple[xr.Variable | None, xr.Variable | None]:
    own = find_grid(obs.values)
    if own.crs is not None:
        return own.lon, own.lat
    names = [find(values, "longitude"), find(values, "latitude")]
    if grid.lon is None:
        names = [axis.dim if axis else None for axis in (grid.x, grid.y)]
    x, y = (values[k].variable if k in values.coords else None for k in names)
    return x, y


def _reported(obs: Observations, values: xr.Dataset, state: xr.Dataset) -> xr.Variable:
    """Where any of `values` lies within the window of the state's time."""
    seen = xr.Variable((), False)
    for array in values.data_vars.values():
        seen = seen | array.variable.notnull()
    now, times = find_time(state), time_variable(values)
    if now is None or times is None:
        return seen
    calendar = calendar_of(now.values)
    gap = np.abs(to_number(times.values, calendar, "the reports") - to_number(now.values)[0])
    window = obs._window(float(state.attrs.get("xda_step", np.inf)), calendar != PLAIN)
    return seen & xr.Variable(times.dims, gap <= window + 1e-6)
