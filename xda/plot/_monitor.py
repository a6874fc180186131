"""Departures by station and time."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from xda import cf
from xda.observations import DISBELIEVED
from xda.plot._style import add_colorbar, literal, with_units
from xda.support import listing, one_of, whole
from xda.verification import departure_table

_PERCENTILE = 98  # of the departures' sizes, at which the colours end
_ROW = 0.17  # inches for each station, which its label needs
_SEGMENTS = 4  # of a run, in any of which a station's mean departure may single it out


def departures(
    run: xr.Dataset,
    obs: Any,
    variable: str | None = None,
    kind: str = "analysis",
    *,
    stations: int = 40,
    units: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw each station's departures over time, the most biased at the top, and return the axes.

    A drifting instrument is a row that turns ever more to one colour. Crosses mark rejections,
    and grey cells have no report.

    Args:
        run: a result of `xda.assimilate`.
        obs: its observations, or others such as withheld ones.
        variable: of the observations; needed if there are several.
        kind: "analysis", whose departures are small enough for a drift to show, or "background".
        stations: the most that are drawn.
        units: of the colours, such as "hPa".
        ax: axes to draw on.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("europe", members=8, steps=3)
        >>> ax = xda.plot.departures(xda.assimilate(ds, obs, seed=0), obs, units="hPa")
        >>> ax.figure.savefig("departures.png")
    """
    one_of("kind", kind, ("analysis", "background"))
    table = departure_table(cf.as_dataset(run, "the run"), obs)
    table = table[table[f"{kind}_departure"].notna()]
    names = list(table["variable"].unique())
    if "analysis_time" not in table or not names:
        raise ValueError(f"no report has a {kind} departure at a time of this run")
    name = names[0] if variable is None and len(names) == 1 else cf.match_variable(variable, names)
    if name is None:
        raise ValueError(f"name one of the observed variables, {listing(names)}")
    table = table[table["variable"] == name]
    own, time = table["units"].iloc[0] or None, cf.find_time(run)
    assert time is not None
    values = cf.convert(table[f"{kind}_departure"], own, units, repr(name), difference=True)
    steps = cf.nearest(cf.to_number(time.values), cf.to_number(table["analysis_time"].to_numpy()))
    cells = [_station_labels(table), steps]
    grid = values.groupby(cells).mean().unstack().reindex(columns=range(len(time.values)))
    rejected = table["fate"].isin([fate.label for fate in DISBELIEVED]).groupby(cells).any()
    parts = np.arange(grid.shape[1]) * _SEGMENTS // grid.shape[1]
    bias = grid.T.groupby(parts).mean().abs().max().sort_values(ascending=False)
    limit = float(np.nanpercentile(grid.abs(), _PERCENTILE)) or 1.0
    grid = grid.loc[bias.index[: whole("stations", stations)]]

    ax = (
        ax
        or plt.figure(
            figsize=(9, 1.6 + _ROW * max(len(grid), 6)), layout="constrained"
        ).add_subplot()
    )
    dated = time.values.dtype.kind == "M"
    x = (
        time.values
        if dated or cf.calendar_of(time.values) == cf.PLAIN
        else np.arange(1, grid.shape[1] + 1)
    )
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "shading": "nearest"}
    drawn = ax.pcolormesh(x, np.arange(len(grid)), grid.to_numpy(), **style)
    marks = [(k, grid.index.get_loc(s)) for s, k in rejected.index[rejected] if s in grid.index]
    if marks:
        ax.scatter(
            [x[k] for k, _ in marks], [row for _, row in marks], 12, "black", "x", linewidths=0.8
        )
    ax.set_yticks(range(len(grid)), [literal(label) for label in grid.index], fontsize=8)
    ax.set(ylim=(len(grid) - 0.5, -0.5), facecolor="0.55", ylabel="station")
    if dated:
        ax.xaxis.set(
            major_locator=(locator := AutoDateLocator()),
            major_formatter=ConciseDateFormatter(locator),
        )
    else:
        ax.set_xlabel("time" if x is time.values else "step")
    shown = f"the {len(grid)} most biased of {len(bias):,} stations" * (len(grid) < len(bias))
    ax.set_title(
        literal(", ".join(filter(None, (f"{name}: report minus {kind}", shown)))), fontsize=11
    )
    add_colorbar(ax, drawn, grid.to_numpy(), with_units("departure", units or own))
    return ax


def _station_labels(table: pd.DataFrame) -> pd.Series:
    """Each report's station: its id, or else its other labels."""
    if "station" in table and table["station"].notna().all():
        return table["station"].astype(str)
    labels = [k for k in table.columns[: table.columns.get_loc("variable")] if "time" not in k]
    return table[[k for k in labels if k != "report"]].astype(str).agg(", ".join, axis=1)
