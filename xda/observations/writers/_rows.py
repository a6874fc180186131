"""Reports in the one long form that every writer starts from."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda import cf
from xda.observations._labels import LEVEL_KINDS
from xda.observations._observations import Observations

_LONGEST_STEM = 55  # characters: of four bytes each, they leave room for a suffix in NetCDF
_NEEDED = ("variable", "value")
PLACE = ("time", "station", "longitude", "latitude", "elevation", "level", "level_kind", "period")
# Differences and spreads, which take no offset when their units change.
DIFFERENCES = ["error", "background_departure", "background_spread"]
DIFFERENCES += ["analysis_departure", "analysis_spread"]


def as_rows(source: object) -> pd.DataFrame:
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
    attrs = table.attrs
    rows = table.reset_index(drop=True)
    rows.attrs = {}
    for key in ("standard_name", "cell_methods"):
        described = attrs.get("variables", {})
        stated = {name: given[key] for name, given in described.items() if key in given}
        if stated and key not in rows:
            rows[key] = rows["variable"].map(stated).fillna("")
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
        titles = [k for k in rows if cf.plays(k, None, role)]
        if not titles:
            raise ValueError(f"{what} needs each report's {role}: write CSV or Parquet instead")
        if role not in rows:
            rows = rows.rename(columns={titles[0]: role})
    times = [k for k in ("valid_time", "datetime", "time", "Time") if k in rows]
    if times:
        rows = rows.assign(time=rows[times[0]])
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
    for (kind, stated), at in rows.groupby([kinds, units]).indices.items():
        level[at] = cf.convert(
            level[at], stated, LEVEL_KINDS.get(kind, {}).get("units"), "the level"
        )
    level = np.where(kinds == "depth", np.abs(level), level)
    return rows.assign(level=level, level_kind=kinds).drop(columns="level_units", errors="ignore")


def seconds_since_1970(rows: pd.DataFrame, what: str) -> np.ndarray:
    """Each report's time, which must be a date."""
    if "time" not in rows or cf.calendar_of(rows["time"].to_numpy()) == cf.PLAIN:
        raise ValueError(f"{what} needs each report's date: write CSV or Parquet instead")
    return np.round(cf.to_number(rows["time"].to_numpy(), "standard", "the reports"))


def described(rows: pd.DataFrame) -> tuple[str | None, str | None]:
    """The standard name and the units of the rows of one variable."""
    units = _first_text(rows, "units")
    standard_name = _first_text(rows, "standard_name")
    attrs = cf.units_attr(units)
    if standard_name:
        attrs["standard_name"] = standard_name
    return cf.quantity_of(rows["variable"].iloc[0], xr.Variable((), 0, attrs)), units


def _first_text(rows: pd.DataFrame, column: str) -> str | None:
    return next(filter(None, rows[column].dropna()), None) if column in rows else None


def in_units(rows: pd.DataFrame, units: str | None) -> pd.DataFrame:
    """The rows of one variable in other units."""
    if not units or "units" not in rows:
        return rows
    what = repr(rows["variable"].iloc[0])
    codes, stated = pd.factorize(rows["units"].fillna(""))
    conversions = np.array([cf.conversion(old, units, what) for old in stated])
    scale, offset = conversions[codes].T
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
    methods = rows["cell_methods"].iloc[0] if "cell_methods" in rows else None
    return methods if isinstance(methods, str) else ""


def is_instant(rows: pd.DataFrame) -> bool:
    """Whether the rows of one variable are no sums, means or extremes."""
    return statistic(rows) in ("", "time: point")


def stored_names(
    variables: Iterable[Hashable], taken: Iterable[str] = (), suffixes: Iterable[str] = ()
) -> dict[Hashable, str]:
    """A name for each variable that NetCDF can hold, and that no other has with any suffix."""
    used = set(taken)
    endings = ["", *suffixes]
    names = {}
    for variable in variables:
        text = unicodedata.normalize("NFC", str(variable))
        stem = re.sub(r"^\W|^$|[/,@\s\x00-\x1f\x7f]+", "_", text)[:_LONGEST_STEM]
        numbered = (f"{stem}_{k}" for k in itertools.count(2))
        for name in itertools.chain([stem], numbered):
            spellings = {name + ending for ending in endings}
            if used.isdisjoint(spellings):
                names[variable] = name
                used |= spellings
                break
    return names


def is_flagged(rows: pd.DataFrame) -> np.ndarray:
    """Which rows their provider calls bad."""
    flagged = np.zeros(len(rows), bool)
    if "flagged" in rows:
        flagged |= rows["flagged"].eq(True).to_numpy(bool)
    if "fate" in rows:
        flagged |= rows["fate"].eq("flagged").to_numpy(bool)
    return flagged


def locations(rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct places and times, and each row's. A variable has one value at each."""
    keys = [k for k in PLACE if k in rows]
    place = rows.groupby(keys, dropna=False, sort=False).ngroup()
    repeat = rows.groupby([place, rows["variable"]], sort=False).cumcount()
    index = pd.factorize(place * (repeat.max() + 1) + repeat)[0]
    return rows[keys].iloc[np.unique(index, return_index=True)[1]], index


def spread_out(column: ArrayLike, at: np.ndarray, count: int, fill: float = np.nan) -> np.ndarray:
    """One variable's column at all `count` locations."""
    out = np.full(count, fill)
    out[at] = column
    return out
