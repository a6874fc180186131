"""Departures by station and time."""

import re

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from xda import cf
from xda.observations import DISBELIEVED
from xda.plot._style import add_colorbar, label_dates, literal, new_axes, with_units
from xda.support import listing, one_of, whole
from xda.verification import departure_table

# The columns of a table of departures that do not say where a report is.
_NO_PLACE = re.compile(
    "time|^(background|analysis)_|"
    "^(variable|value|error|units|report|flagged|period|fate|influence|impact)$"
)
_PERCENTILE = 98  # of the departures' sizes, at which the colours end
_ROW = 0.17  # inches for each station, which its label needs
_SEGMENTS = 4  # of a run, in any of which a station's median departure may single it out


def departures(
    run: xr.Dataset,
    obs: object,
    variable: str | None = None,
    kind: str = "analysis",
    *,
    stations: int = 40,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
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
    column = f"{kind}_departure"
    table = departure_table(cf.as_dataset(run, "the run"), obs)
    table = table[table[column].notna()]
    if "analysis_time" not in table or table.empty:
        raise ValueError(f"no report has a {kind} departure at a time of this run")
    name = _observed(table, variable)
    table = table[table["variable"] == name]
    time = cf.find_time(run)
    assert time is not None
    state_units = table["units"].iloc[0] or None
    values = cf.convert(table[column], state_units, units, repr(name), difference=True)

    steps = cf.nearest(cf.to_number(time.values), cf.to_number(table["analysis_time"].to_numpy()))
    cells = [station_labels(table), steps]
    grid = values.groupby(cells).mean().unstack().reindex(columns=range(len(time.values)))
    rejected = table["fate"].isin([fate.label for fate in DISBELIEVED]).groupby(cells).any()
    segments = np.arange(grid.shape[1]) * _SEGMENTS // grid.shape[1]
    bias = grid.T.groupby(segments).median().abs().max().sort_values(ascending=False)
    limit = float(np.nanpercentile(grid.abs(), _PERCENTILE)) or 1.0
    grid = grid.loc[bias.index[: whole("stations", stations)]]

    ax = ax or new_axes((9, 1.6 + _ROW * max(len(grid), 6)))
    x = time_axis(ax, time.values)
    rows = np.arange(len(grid))
    drawn = ax.pcolormesh(
        x, rows, grid.to_numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit, shading="nearest"
    )
    crossed = [cell for cell in rejected.index[rejected] if cell[0] in grid.index]
    if crossed:
        labels, columns = map(list, zip(*crossed, strict=True))
        ax.scatter(x[columns], grid.index.get_indexer(labels), 12, "black", marker="x", lw=0.8)
    ax.set_yticks(rows, [literal(label) for label in grid.index], fontsize=8)
    ax.set(ylim=(len(grid) - 0.5, -0.5), facecolor="0.55", ylabel="station")
    title = f"{name}: report minus {kind}"
    if len(grid) < len(bias):
        title += f", the {len(grid)} most biased of {len(bias):,} stations"
    ax.set_title(literal(title), fontsize=11)
    add_colorbar(ax, drawn, grid.to_numpy(), with_units("departure", units or state_units))
    return ax


def _observed(table: pd.DataFrame, variable: str | None) -> str:
    """The variable asked for, or the only one that was observed."""
    names = list(table["variable"].unique())
    name = names[0] if variable is None and len(names) == 1 else cf.match_variable(variable, names)
    if name is None:
        raise ValueError(f"name one of the observed variables, {listing(names)}")
    return name


def time_axis(ax: Axes, times: np.ndarray) -> np.ndarray:
    """Label the horizontal axis, and return where the times lie along it."""
    if times.dtype.kind == "M":
        label_dates(ax)
        return times
    if cf.calendar_of(times) == cf.PLAIN:
        ax.set_xlabel("time")
        return times
    ax.set_xlabel("step")
    return np.arange(1, len(times) + 1)


def station_labels(table: pd.DataFrame) -> pd.Series:
    """Each report's station: its id, or else its other labels, or else its variable."""
    ids = pd.Series(index=table.index, dtype=object)
    if "station" in table:
        ids = _as_text(table["station"])
    unnamed = table[ids.isna()].dropna(axis=1, how="all")
    labels = pd.Series("", unnamed.index, dtype=object)
    for name in unnamed:
        if not _NO_PLACE.search(name):
            labels += (", " + _as_text(unnamed[name])).fillna("")
    labels = labels.str.removeprefix(", ")
    return ids.fillna(labels.where(labels != "", table["variable"].astype(object)))


def _as_text(column: pd.Series) -> pd.Series:
    """Each label as text, or NaN. Whole numbers stay so, though gaps have made floats of them."""
    labels = column.astype(object).dropna()
    text = {k: f"{k:.10g}" if isinstance(k, float) else str(k) for k in labels.unique()}
    return labels.map(text).astype(object).reindex(column.index)
