"""Rankings and maps of what reports did, and of where the next should be."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from xda import cf
from xda.plot import _map
from xda.plot._charts import chart_axes
from xda.plot._draw import draw_globe, plane_dims
from xda.plot._monitor import station_labels, time_axis
from xda.plot._projection import DEGREES, box_grid, choose_projection
from xda.plot._style import BAD, GOOD, add_colorbar, colour_style, literal, new_axes, with_units
from xda.support import as_names, listing, one_of, whole

_ROW = 0.2  # inches for each bar
_MANY = 200  # places, among which a few extremes must not set the colours
_MARGIN = 2.0  # degrees, the least that a map shows around its stations


def ranking(
    table: pd.DataFrame,
    by: str | Sequence[str] = "station",
    column: str | None = None,
    *,
    count: int = 30,
    ax: Axes | None = None,
) -> Axes:
    """Draw the sums of the reports' impact or influence as bars, the most useful at the top.

    Args:
        table: the result of `xda.impact` or of `posterior.xda.influence`.
        by: "station", "variable", any other column, or several. With "time", the bars stand in the
            order of the analyses.
        column: "impact" or "influence"; by default the first that the table has.
        count: the most bars. Of more, the best and the worst are drawn.
        ax: axes to draw on.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("europe", members=8, steps=3)
        >>> table = xda.assimilate(ds, obs, seed=0).xda.influence(obs)
        >>> xda.plot.ranking(table).figure.savefig("ranking.png")
    """
    column, table, label = _counted(table, column)
    if by == "time":
        return _over_time(table, column, label, ax)
    totals = ranked(table, by, column)[column]
    title = f"{column.capitalize()} by {' and '.join(as_names(by))}"
    shown = totals
    if len(totals) > whole("count", count):
        worst = count // 3
        shown = pd.concat([totals.head(count - worst), totals.tail(worst)])
        title += f": the best {count - worst} and the worst {worst} of {len(totals):,}"
    ax = chart_axes(ax, (6.5, 1.3 + _ROW * max(len(shown), 5)))
    rows = np.arange(len(shown))
    ax.barh(rows, shown, color=_colours(shown, column))
    ax.axvline(0, color="black", linewidth=0.8)
    if len(shown) < len(totals):
        ax.axhline(count - count // 3 - 0.5, color="0.5", linewidth=0.8, linestyle=":")
    ax.set_yticks(rows, [literal(name) for name in shown.index], fontsize=8)
    ax.set(ylim=(len(shown) - 0.4, -0.6), xlabel=label)
    ax.set_title(literal(title), fontsize=11)
    return ax


def ranked(table: pd.DataFrame, by: str | Sequence[str], column: str) -> pd.DataFrame:
    """The number of `reports` and their sums in each group, the most useful by `column` first."""
    table = _counted(table, column)[1]
    keys = []
    for name in as_names(by):
        key = "analysis_time" if name == "time" else name
        if key != "station" and key not in table:
            raise ValueError(f"cannot sum by {name!r}: the table has {listing(table, 20)}")
        keys.append(station_labels(table) if key == "station" else table[key].astype(str))
    labels = keys[0].str.cat(keys[1:], sep=", ") if keys[1:] else keys[0]
    groups = table.groupby(labels.rename(", ".join(as_names(by))))
    sums = groups[[name for name in ("influence", "impact") if name in table]].sum()
    sums.insert(0, "reports", groups.size())
    return sums.sort_values(column, ascending=column == "impact")


def impact_map(
    table: pd.DataFrame, column: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the sum of the reports' impact or influence at each of their positions.

    Blue reports lowered the error, and red ones raised it.

    Args:
        table: the result of `xda.impact` or of `posterior.xda.influence`, with longitude and
            latitude, or with x and y.
        column: "impact" or "influence"; by default the first that the table has.
        ax: axes to draw on. Plain axes give their place to a map.
        **style: passed to `scatter`, such as `cmap`, `vmin` and `s`.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("europe", members=8, steps=3)
        >>> table = xda.assimilate(ds, obs, seed=0).xda.influence(obs)
        >>> xda.plot.impact_map(table).figure.savefig("map.png")
    """
    column, table, label = _counted(table, column)
    positions, on_earth = _positions(table)
    totals = table.groupby(positions)[column].sum()
    totals = totals.iloc[np.argsort(np.abs(totals.to_numpy()))]  # the largest lie on top
    x, y = (totals.index.get_level_values(k).to_numpy(float) for k in (0, 1))
    values = totals.to_numpy()
    size = float(np.clip(12000 / len(values), 4, 110))
    marks: dict[str, Any] = {"s": size, "linewidths": 0.5 if size > 15 else 0}
    marks.update(edgecolors="0.2", zorder=3)
    kind = "error" if column == "impact" else "spread"
    style = colour_style(values, kind, robust=len(values) > _MANY, signed=True, style=style)
    style = marks | style
    ax = ax or new_axes((7, 5.2))
    if on_earth:
        stations = xr.Dataset(coords={"lon": ("station", x), "lat": ("station", y)})
        view = box_grid(_surroundings(x, y))
        ax = _map.map_axes(ax, choose_projection(stations, view))
        drawn = draw_globe(ax, cf.find_grid(stations), values, view, style, dots=True)
    else:
        drawn = ax.scatter(x, y, c=values, **style)
        ax.set(xlabel="x", ylabel="y")
    ax.set_title(f"{column.capitalize()} of the reports at each place", fontsize=11)
    add_colorbar(ax, drawn, values, label)
    return ax


def siting(result: xr.Dataset, **options: Any) -> Axes:
    """Draw the map of `ds.xda.siting`, with its sites numbered. `options` are those of `map`.

    Where there are levels, it shows that of the best site, and the sites of all.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("europe", members=16, steps=1)
        >>> sites = xda.assimilate(ds, obs, seed=0).xda.siting("msl", "0.6 hPa", count=3)
        >>> xda.plot.siting(sites).figure.savefig("sites.png")
    """
    if not isinstance(result, xr.Dataset) or not {"reduction", "site_reduction"} <= set(result):
        raise ValueError("this draws the Dataset that ds.xda.siting returns")
    field = result.drop_dims("rank").drop_vars("variance")
    grid = cf.grid_of(field, "reduction")
    sites = {dim: result[f"site_{dim}"].values for dim in field["reduction"].dims}
    if "level" not in options:
        options.setdefault("sel", {k: v[0] for k, v in sites.items() if k not in grid.dims})
    options.setdefault("cmap", "YlGnBu")
    options.setdefault("vmin", 0)
    ax = _map.map(field, "reduction", **options)
    where: dict[str, Any] = {"zorder": 4}
    if grid.lon is not None and grid.lat is not None:
        at = {
            d: xr.Variable("rank", cf.match_labels(field[d], _like(field[d], sites[d])))
            for d in grid.dims
        }
        x, y = (position.to_base_variable().isel(at).values for position in (grid.lon, grid.lat))
        where["transform"] = DEGREES
    else:
        x, y = (sites[dim] for dim in plane_dims(grid))
    ax.scatter(x, y, 170, "white", edgecolors="black", linewidths=0.8, **where)
    for rank, place in enumerate(zip(x, y, strict=True), 1):
        ax.text(*place, str(rank), ha="center", va="center_baseline", size=8, clip_on=True, **where)
    return ax


def _like(coord: xr.DataArray, labels: np.ndarray) -> xr.DataArray:
    return xr.DataArray(labels, dims="rank", name=coord.name, attrs=coord.attrs)


def _counted(table: pd.DataFrame, column: str | None) -> tuple[str, pd.DataFrame, str]:
    """The column to draw, the rows that count in it, and the label of their sum."""
    if not isinstance(table, pd.DataFrame) or "influence" not in table:
        raise ValueError("this needs the table of xda.impact, or of posterior.xda.influence")
    column = column or ("impact" if "impact" in table else "influence")
    one_of("column", column, [name for name in ("impact", "influence") if name in table])
    rows = table[table[column].notna() & (table[column] != 0)]
    if rows.empty:
        raise ValueError(f"no report in this table has any {column}")
    if column == "influence":
        return column, rows, "degrees of freedom for signal"
    units = table.attrs.get("impact_units") or None
    what = "relative change" if units == "1" else "change"
    return column, rows, with_units(f"summed {what} in squared error", units)


def _colours(totals: pd.Series, column: str) -> list[str]:
    return [BAD if column == "impact" and total > 0 else GOOD for total in totals]


def _over_time(table: pd.DataFrame, column: str, label: str, ax: Axes | None) -> Axes:
    if "analysis_time" not in table:
        raise ValueError("these reports have no times to sum by")
    totals = table.groupby("analysis_time")[column].sum()
    ax = chart_axes(ax)
    x = time_axis(ax, totals.index.to_numpy())
    width = 0.8 * np.diff(x).min() if len(x) > 1 else 0.8
    ax.bar(x, totals, width, color=_colours(totals, column))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_ylabel(label)
    ax.set_title(f"{column.capitalize()} by analysis", fontsize=11)
    return ax


def _positions(table: pd.DataFrame) -> tuple[list[pd.Series], bool]:
    """The reports' two coordinates, and whether those are longitude and latitude."""
    columns = {
        role: [name for name in table if cf.plays(name, xr.Variable((), 0.0), role)]
        for role in ("longitude", "latitude")
    }
    if all(columns.values()):  # each set of reports may have its own names for them
        return [table[names].bfill(axis=1).iloc[:, 0] for names in columns.values()], True
    if {"x", "y"} <= set(table):
        return [table["x"], table["y"]], False
    raise ValueError("a map needs reports with longitude and latitude, or x and y: draw a ranking")


def _surroundings(lon: np.ndarray, lat: np.ndarray) -> tuple[float, float, float, float]:
    """(west, east, south, north) of some places, with a margin. It leaves out their widest gap."""
    around = np.unique(lon % 360)
    gaps = np.diff(around, append=around[0] + 360)
    west = around[(gaps.argmax() + 1) % len(around)]
    width = 360 - gaps.max()
    margin = max(0.06 * max(width, np.ptp(lat)), _MARGIN if len(lon) < 3 else 0.01)
    east = west + min(width + margin, 360 - margin)
    return west - margin, east, max(lat.min() - margin, -90), min(lat.max() + margin, 90)
