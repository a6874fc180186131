"""The table of `xda.compare` as a picture."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from xda.plot._charts import chart_axes, lead_numbers
from xda.plot._style import BAD, GOOD, add_colorbar, literal, new_axes, with_units

_NEITHER = "0.55"
_ROW = 0.34  # inches


def scorecard(
    table: pd.DataFrame, names: tuple[str, str] = ("a", "b"), *, ax: Axes | None = None
) -> Axes:
    """Draw by how many percent the first run of `xda.compare` scores below or above the second.

    Each variable and level has a row, with the difference and its 95% interval. Forecasts get a
    cell for each lead time instead, which is bold and has a triangle if its interval excludes zero.
    Blue means that the first run is better.

    Args:
        table: the result of `xda.compare`.
        names: of the two runs.
        ax: axes to draw on.

    Example:
        >>> ds, obs, truth = xda.tutorial.load("lorenz63", steps=20)
        >>> runs = xda.assimilate(ds, obs, seed=0), xda.forecast(ds, steps=20, seed=0)
        >>> ax = xda.plot.scorecard(xda.compare(*runs, truth), ("assimilated", "free"))
        >>> ax.figure.savefig("scorecard.png")
    """
    needed = {"b", "difference", "low", "high", "better"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table) or table.empty:
        raise ValueError("a scorecard draws the table that xda.compare returns")
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f"names needs one name for each of the two runs, not {names!r}")
    first, second = map(literal, names)
    score = table.attrs.get("score", "score")
    score = {"crps": "CRPS", "rmse": "RMSE", "brier": "Brier score"}.get(score, score)
    table = table.reset_index()
    relative = table[["difference", "low", "high"]].div(table["b"].where(table["b"] > 0), axis=0)
    table = table.assign(**100 * relative, row=_row_labels(table))
    if "lead_time" in table:
        ax = _cells(table, ax, f"change in {score} (%)")
    else:
        ax = _intervals(table, ax, first, second)
        ax.set_xlabel(f"change in {score} (%), with its 95% interval")
    ax.set_title(f"{score} of {first}, relative to {second}", fontsize=11)
    return ax


def _row_labels(table: pd.DataFrame) -> list[str]:
    levels = table.get("level", [np.nan] * len(table))
    labels = []
    for name, level in zip(table["variable"], levels, strict=True):
        shown = f"{level:g}" if isinstance(level, float) else level
        labels.append(literal(name if pd.isna(level) else f"{name} {shown}"))
    return labels


def _intervals(table: pd.DataFrame, ax: Axes | None, first: str, second: str) -> Axes:
    ax = chart_axes(ax, (6.5, 1.7 + _ROW * len(table)))
    verdicts = {
        "a": (GOOD, f"{first} is better"),
        "neither": (_NEITHER, "not significant"),
        "b": (BAD, f"{second} is better"),
    }
    rows = np.arange(len(table))
    colours = [verdicts[better][0] for better in table["better"]]
    ax.axvline(0, color="black", linewidth=0.8)
    ax.hlines(rows, table["low"], table["high"], colors=colours, linewidth=2)
    ax.scatter(table["difference"], rows, 36, colours, zorder=3)
    ax.set_yticks(rows, table["row"])
    ax.set_ylim(len(table) - 0.4, -1.4)  # the legend takes the first row
    keys = [Line2D([], [], color=c, marker="o", label=text) for c, text in verdicts.values()]
    ax.legend(handles=keys, loc="upper center", ncols=3, fontsize=8, framealpha=1, edgecolor="none")
    return ax


def _cells(table: pd.DataFrame, ax: Axes | None, label: str) -> Axes:
    change, better = (
        table.pivot(index="row", columns="lead_time", values=column).loc[table["row"].unique()]
        for column in ("difference", "better")
    )
    rows, columns = change.shape
    ax = ax or new_axes((2.6 + 0.62 * max(columns, 5), 1.2 + _ROW * max(rows, 5)))
    values = change.to_numpy(float)
    limit = np.nanmax(np.abs(values), initial=0) or 1.0
    drawn = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    for row, column in np.argwhere(np.isfinite(values)):
        value = values[row, column]
        mark = {"a": "▼", "b": "▲"}.get(better.iat[row, column], "")
        ax.text(
            column,
            row,
            f"{mark}{value:.{1 if abs(value) < 10 else 0}f}".replace("-", "−"),
            color="white" if abs(value) > 0.6 * limit else "black",
            fontweight="bold" if mark else "normal",
            fontsize=8,
            ha="center",
            va="center",
        )
    leads, units = lead_numbers(change.columns.to_numpy(), None)
    ax.set_xticks(range(columns), [f"{lead:g}" for lead in leads])
    ax.set_yticks(range(rows), change.index)
    ax.set_xlabel(f"{with_units('lead time', units)}; a triangle marks a significant change")
    add_colorbar(ax, drawn, values, label)
    return ax
