"""Reports in the one long form that every writer starts from."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations._labels import LEVEL_KINDS
from xda.observations._observations import Observations

_LONGEST_STEM = 55  # characters: of four bytes each, they leave room for a suffix in NetCDF
_NEEDED = ("variable", "value")
PLACE = ("time", "station", "longitude", "latitude", "elevation", "level", "level_kind", "period")
# Differences and spreads, which take no offset when their units change.
DIFFERENCES = ["error", "background_departure", "background_spread"]
DIFFERENCES += ["analysis_departure", "analysis_spread"]


def as_rows(source: Any) -> pd.DataFrame:
    """A row for each value, with columns for all that its table says only in `attrs`."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        source = Observations(source, error=None)
    if isinstance(source, list | tuple):
        return pd.concat(list(map(as_rows, source)), ignore_index=True)
    table = source.to_dataframe() if isinstance(source, Observations) else source
    if not isinstance(table, pd.DataFrame) or not set(_NEEDED) <= set(table):
        raise TypeError(
            "give Observations, or a table with the columns 'variable' and 'value', as "
            "to_dataframe and departures return"
        )
    attrs, rows = table.attrs, table.reset_index(drop=True)
    rows.attrs = {}
    for key in ("standard_name", "cell_methods"):
        said = {name: own[key] for name, own in attrs.get("variables", {}).items() if key in own}
        if said and key not in rows:
            rows[key] = rows["variable"].map(said).fillna("")
    name, kind, units = attrs.get("level", ("level", "", None))
    if name in rows and "level_units" not in rows and (units or kind):
        rows = rows.rename(columns={} if "level" in rows else {name: "level"})
        rows["level_units"] = units or ""
        if kind and "level_kind" not in rows:
            rows["level_kind"] = kind
    return rows


def located(rows: pd.DataFrame, what: str) -> pd.DataFrame:
    """With the labels under their usual names, and the levels in the units of their kinds."""
    for role in cf.POSITION_ATTRS:
        own = [k for k in rows if cf.plays(k, None, role)]
        if not own:
            raise ValueError(f"{what} needs each report's {role}: write CSV or Parquet instead")
        rows = rows.rename(columns={} if role in rows else {own[0]: role})
    times = [k for k in ("valid_time", "datetime", "time", "Time") if k in rows]
    rows = rows.assign(time=rows[times[0]]) if times else rows
    if "level" not in rows:
        return rows
    units = rows.get("level_units", pd.Series("", rows.index)).fillna("")
    kinds = rows.get("level_kind", pd.Series("", rows.index)).fillna("")
    if "level_kind" not in rows and rows["level"].notna().any():
        raise ValueError(
            f"{what} needs to know what the levels are: read the reports with "
            "units={'level': 'hPa'} or the like, or add a column 'level_kind'"
        )
    level = rows["level"].to_numpy(float, copy=True)
    for (kind, own), at in rows.groupby([kinds, units]).indices.items():
        level[at] = cf.convert(level[at], own, LEVEL_KINDS.get(kind, {}).get("units"), "the level")
    level = np.where(kinds == "depth", np.abs(level), level)
    return rows.assign(level=level, level_kind=kinds).drop(columns="level_units", errors="ignore")


def seconds_since_1970(rows: pd.DataFrame, what: str) -> np.ndarray:
    """Each report's time, which must be a date."""
    if "time" not in rows or cf.calendar_of(rows["time"].to_numpy()) == cf.PLAIN:
        raise ValueError(f"{what} needs each report's date: write CSV or Parquet instead")
    return np.round(cf.to_number(rows["time"].to_numpy(), "standard", "the reports"))


def described(rows: pd.DataFrame) -> tuple[str | None, str | None]:
    """The standard name and the units of the rows of one variable."""
    units, said = (
        next(filter(None, rows[k].dropna()), None) if k in rows else None
        for k in ("units", "standard_name")
    )
    attrs = cf.units_attr(units) | ({"standard_name": said} if said else {})
    return cf.quantity_of(rows["variable"].iloc[0], xr.Variable((), 0, attrs)), units


def in_units(rows: pd.DataFrame, units: str | None) -> pd.DataFrame:
    """The rows of one variable in other units."""
    if not units or "units" not in rows:
        return rows
    each = {
        k: cf.conversion(k, units, repr(rows["variable"].iloc[0]))
        for k in rows["units"].fillna("").unique()
    }
    scale, offset = (
        rows["units"].fillna("").map({k: v[n] for k, v in each.items()}) for n in (0, 1)
    )
    scaled = {k: rows[k] * scale for k in DIFFERENCES if k in rows}
    return rows.assign(**scaled, value=rows["value"] * scale + offset, units=units)


def require_units(name: object, units: str | None, what: str) -> None:
    """Raise for a variable without units, in a format whose readers would assume their own."""
    if not units:
        raise ValueError(
            f"{name!r} has no units, and {what} would take it to be in its own: read the reports "
            f"with units={{{name!r}: ...}}"
        )


def statistic(rows: pd.DataFrame) -> str:
    """The `cell_methods` of the rows of one variable."""
    said = rows["cell_methods"].iloc[0] if "cell_methods" in rows else None
    return said if isinstance(said, str) else ""


def is_instant(rows: pd.DataFrame) -> bool:
    """Whether the rows of one variable are no sums, means or extremes."""
    return statistic(rows) in ("", "time: point")


def stored_names(
    variables: Iterable[Hashable], taken: Iterable[str] = (), suffixes: Iterable[str] = ()
) -> dict[Hashable, str]:
    """A name for each variable that NetCDF can hold, and that no other has with any suffix."""
    used, endings, names = set(taken), ["", *suffixes], {}
    for variable in variables:
        text = unicodedata.normalize("NFC", str(variable))
        stem = re.sub(r"^\W|^$|[/,@\s\x00-\x1f\x7f]+", "_", text)[:_LONGEST_STEM]
        numbered = (f"{stem}_{k}" for k in itertools.count(2))
        free = (
            k for k in itertools.chain([stem], numbered) if used.isdisjoint(k + e for e in endings)
        )
        names[variable] = name = next(free)
        used |= {name + ending for ending in endings}
    return names


def is_flagged(rows: pd.DataFrame) -> np.ndarray:
    """Which rows their provider calls bad."""
    said = rows["flagged"].eq(True) if "flagged" in rows else np.zeros(len(rows), bool)
    return np.asarray(said | (rows["fate"] == "flagged" if "fate" in rows else False), bool)


def locations(rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct places and times, and each row's. A variable has one value at each."""
    keys = [k for k in PLACE if k in rows]
    place = rows.groupby(keys, dropna=False, sort=False).ngroup()
    repeat = rows.groupby([place, rows["variable"]], sort=False).cumcount()
    index = pd.factorize(place * (repeat.max() + 1) + repeat)[0]
    return rows[keys].iloc[np.unique(index, return_index=True)[1]], index


def spread_out(column: Any, at: np.ndarray, count: int, fill: Any = np.nan) -> np.ndarray:
    """One variable's column at all `count` locations."""
    out = np.full(count, fill)
    out[at] = column
    return out
