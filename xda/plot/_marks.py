"""Marking the places of reports on a map."""

from typing import Any

import numpy as np
import xarray as xr
from cartopy.mpl.geoaxes import GeoAxes

from xda import cf
from xda.observations import Observations
from xda.plot._projection import DEGREES
from xda.plot._style import relative_size
from xda.verification import sifted


def mark_reports(
    ax: GeoAxes, obs: Observations, run: xr.Dataset, state: xr.Dataset, name: str, grid: cf.Grid
) -> None:
    """Dots where there are reports near the time of `state`, and crosses on those rejected.

    They are the reports of the variable `name`, or of any if that is not observed.
    """
    places = _places(obs, state, name, grid)
    size = float(np.clip(1500 / max(len(places), 1), 1.5, 12)) * relative_size(ax) ** 2
    where: dict[str, Any] = {"zorder": 3}
    if grid.lon is not None:
        where["transform"] = DEGREES
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    colour, rim = ("white", 0.5) if size > 2.5 else ("black", 0.0)
    ax.scatter(*places.T, size, colour, edgecolors="black", linewidths=rim, **where)
    rejected = _rejected(obs, run)
    crossed = places[:0] if rejected is None else _places(rejected, state, name, grid)
    if len(crossed):
        cross = {"marker": "X", "edgecolors": "white", "linewidths": 0.6, "label": "rejected"}
        ax.scatter(*crossed.T, max(3 * size, 20), "red", **cross, **where)
    ax.set(**limits)
    if grid.lon is not None:
        crossed = ax.projection.transform_points(DEGREES, *crossed.T)[:, :2]
    if len(crossed) and ax.viewLim.count_contains(crossed):
        ax.legend(loc="lower left", fontsize=8, handletextpad=0.2)


def _rejected(obs: Observations, run: xr.Dataset) -> Observations | None:
    if cf.RECORD_ATTRIBUTE not in run.attrs or not np.any(run.coords.get("n_rejected", 1)):
        return None
    try:
        return sifted(run, obs, rejected=True)
    except ValueError:  # reports that do not bear on this state can still be marked
        return None


def _places(obs: Observations, state: xr.Dataset, name: str, grid: cf.Grid) -> np.ndarray:
    """The distinct positions to mark, of shape (place, 2)."""
    observed = cf.match_variable(name, obs.variables)
    values = obs.values[[observed] if observed else obs.variables]
    x, y = _positions(obs, values, grid)
    if x is None or y is None:
        return np.empty((0, 2))
    seen = _reported(obs, values, state)
    sizes = {**x.sizes, **y.sizes}
    seen = seen.any([d for d in seen.dims if d not in sizes]).set_dims(sizes)
    both = [v.to_base_variable().set_dims(sizes).values[seen.values] for v in (x, y)]
    return np.unique(np.column_stack(both), axis=0)


def _positions(
    obs: Observations, values: xr.Dataset, grid: cf.Grid
) -> tuple[xr.Variable | None, xr.Variable | None]:
    reported = cf.find_grid(obs.values)
    if reported.crs is not None:
        return reported.lon, reported.lat
    names = [cf.find(values, "longitude"), cf.find(values, "latitude")]
    if grid.lon is None:
        names = [axis.dim if axis else None for axis in (grid.x, grid.y)]
    x, y = (values[k].variable if k in values.coords else None for k in names)
    return x, y


def _reported(obs: Observations, values: xr.Dataset, state: xr.Dataset) -> xr.Variable:
    """Where any of `values` lies within the window of the state's time."""
    seen = xr.Variable((), False)
    for array in values.data_vars.values():
        seen = seen | array.variable.notnull()
    now = cf.find_time(state)
    times = cf.time_variable(values)
    if now is None or times is None:
        return seen
    calendar = cf.calendar_of(now.values)
    gap = np.abs(cf.to_number(times.values, calendar, "the reports") - cf.to_number(now.values)[0])
    window = obs.window_for(float(state.attrs.get("xda_step", np.inf)), calendar != cf.PLAIN)
    return seen & xr.Variable(times.dims, gap <= window + 1e-6)
