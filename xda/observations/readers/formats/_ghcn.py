"""NOAA's GHCN-Daily: its long CSV, its monthly lines, and its list of stations."""

import re
from collections.abc import Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.observations.readers._numbers import Numbers
from xda.observations.readers._reader import Reader
from xda.observations.readers.columns._table import Table
from xda.observations.readers.columns._titles import plain
from xda.observations.readers.formats._ghcn_elements import Element, element_named
from xda.observations.readers.formats._reports import (
    Reports,
    Rule,
    dates,
    line_series,
    numbers,
    refuse_rows,
)
from xda.observations.readers.text._cells import count_cells, split_cells
from xda.observations.readers.text._decode import first_lines, whole_text
from xda.observations.readers.text._delimited import read_text
from xda.observations.readers.text._lines import CUT_SHORT, is_open_ended, leave_out, numbered_lines
from xda.observations.readers.times._dates import Dates, shown_order

_ID = r"[A-Z]{2}[A-Za-z0-9_-]{9}"
_NAME = r"[A-Z][A-Z0-9]{3}"  # of an element
_DATE = r"(?:\d{8}|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4})"  # NOAA's, or as a spreadsheet has saved it
_LONG = re.compile(
    rf'[ "]*{_ID}[ "]*([,;\t])[ "]*{_DATE}[ "]*\1[ "]*{_NAME}[ "]*\1'
    r'[ "]*-?\d+[ "]*(\1[^,;\t]*){3,}$'
)
_MONTH = re.compile(rf"{_ID}\d{{6}}{_NAME}[ \d-]{{5}}")
_STATION = re.compile(rf"{_ID} [ \d-]{{3}}\.\d{{4}} [ \d-]{{4}}\.\d{{4}} [ \d-]{{4}}\.\d")
_PLACE = {"latitude": slice(12, 20), "longitude": slice(21, 30), "elevation": slice(31, 37)}
# The columns of the long CSV in NOAA's order, each with a pattern of its titles.
_TITLES = {
    "station": "id|station(id)?",
    "date": "date(time)?",
    "element": "element",
    "value": "(data)?value",
    "measurement": "mflag",
    "quality": "qflag",
    "source": "sflag",
    "clock": "obstime",
}
_FLAGGED = 7  # columns up to the last flag
_NEEDED = "station", "date", "element", "value"
_MISSING = -9999
_ID_LENGTH = 11
_MINUTES = 1440  # in a day
_TITLE_LINES = 10  # that may stand above the rows, with the header


class GHCNReader(Reader):
    """Each element is a variable, and any quality flag is bad."""

    exact = True

    def recognises(self, path: Path, head: bytes) -> bool:
        lines = first_lines(path)
        fixed = _MONTH.match(lines[0]) or _STATION.match(lines[0])
        if fixed or any(map(_LONG.match, lines[:_TITLE_LINES])):
            return True
        rescaled = re.search(r"\d\.\d*[1-9]", "\n".join(lines))
        return bool(_titled(lines)) and not rescaled

    def read(self, path: Path, **options: Any) -> pd.DataFrame | xr.Dataset:
        text = whole_text(path, options.get("encoding"))
        lines = line_series(text)
        if not len(lines):
            raise ValueError(f"{path} is empty")
        if _STATION.match(lines.iloc[0]):
            return _stations(lines, path)
        monthly = _MONTH.match(lines.iloc[0])
        table, values = _months(lines, path) if monthly else _days(text, path)
        table = table[values != _MISSING]
        values = values[values != _MISSING]
        if monthly:
            days = dates(table["date"], "%Y%m%d", path)
        else:
            days = _typed_dates(table["date"], path, options)
        return _reports(table, values, days, zoned=bool(options.get("timezone")))


def _stations(lines: pd.Series, path: Path) -> pd.DataFrame:
    refuse_rows(~lines.str.match(_STATION).to_numpy(bool), lines, path, "station of GHCN")
    places = {name: numbers(lines.str[span], path, name) for name, span in _PLACE.items()}
    return pd.DataFrame({"station": lines.str[:_ID_LENGTH], **places})


def _typed_dates(cells: pd.Series, path: Path, options: Mapping[str, Any]) -> np.ndarray:
    """The CSV's dates, which a spreadsheet may have spelt in any way."""
    roles = pd.DataFrame({"date": cells})
    table = Table(str(path), ["DATE"], roles, roles[[]], {"date": "DATE"}, separator=",")
    rules = Dates(options.get("date_format"), options.get("dayfirst"))
    days = rules.times(table, shown_order([table]))
    assert days is not None
    refuse_rows(pd.isna(days) | (days.dtype.kind != "M"), cells, path, "time")
    return days.astype("datetime64[ns]")


def _reports(table: pd.DataFrame, values: np.ndarray, days: np.ndarray, zoned: bool) -> xr.Dataset:
    """A variable for each element, in its documented units."""
    elements = {name: element_named(name) for name in table["element"].unique()}
    lengths = _days_spanned(table, values, elements)
    times = days + _time_of_day(table, elements, exact=zoned)
    period = pd.to_timedelta(lengths, "D") if np.isfinite(lengths).any() else None
    reports = Reports(station=table["station"], time=times, period=period)
    for name, element in elements.items():
        scaled = np.where(table["element"] == name, values / element.divisor, np.nan)
        attrs = {"cell_methods": f"time: {element.statistic}"} if element.statistic else {}
        flags: list[tuple[np.ndarray, Rule]] = [(table["quality"].to_numpy(object), lambda _: True)]
        if element.days:  # a sum over several days is of no use without their number
            flags.append((np.isnan(lengths).astype(int), lambda code: code == "1"))
        reports.add(name, scaled, element.units, element.quantity, *flags, **attrs)
    return reports.dataset()


def _days_spanned(
    table: pd.DataFrame, values: np.ndarray, elements: dict[str, Element]
) -> np.ndarray:
    """The length of each row's period in days; NaN if it has none, or its count is missing."""
    lengths = np.full(len(table), np.nan)
    for name, element in elements.items():
        if element.has_period:
            rows = (table["element"] == name).to_numpy()
            lengths[rows] = 1
        if element.days:
            counts = (table["element"] == element.days).to_numpy() & (values > 0)
            keys = table["station"] + table["date"]
            lengths[rows] = keys[rows].map(dict(zip(keys[counts], values[counts], strict=True)))
    return lengths


def _time_of_day(table: pd.DataFrame, elements: dict[str, Element], exact: bool) -> np.ndarray:
    """From each row's date to the end of its period, or to the time of its reading.

    The observer's hour is local, so unless its zone makes it `exact`, the nearest midnight stands
    for it. Without an hour a period is the date's own day. A day's extremes keep their date.
    """
    clock = pd.to_numeric(table["clock"], errors="coerce").to_numpy(float)
    minutes = np.where((clock > 0) & (clock <= 2400), clock // 100 * 60 + clock % 100, np.nan)
    if not exact:
        minutes = np.round(minutes / _MINUTES) * _MINUTES
    summed = table["element"].isin([k for k, element in elements.items() if element.has_period])
    read = table["element"].isin(
        [k for k, element in elements.items() if element.statistic == "point"]
    )
    without_hour = np.where(summed, _MINUTES, 0)
    with_hour = np.where(summed | read, minutes, 0)
    minutes = np.where(np.isnan(minutes), without_hour, with_hour)
    return minutes.astype(np.int64).astype("timedelta64[m]")


def _is_row(line: str) -> bool:
    return bool(re.search(rf"\b{_ID}\b", line) and re.search(rf"{_DATE}|\b\d{{5}}\b", line))


def _titled(lines: Iterable[str]) -> dict[str, str]:
    """The titles of the columns, each with what it holds, if a header names them as NOAA does."""
    lines = list(islice(lines, 2 * _TITLE_LINES))
    for line in lines:
        titles = split_cells(line, max(",;\t", key=line.count))
        columns = {
            title: column
            for title in titles
            for column, names in _TITLES.items()
            if re.fullmatch(names, plain(title))
        }
        noaas = {"qflag", "datavalue"} & set(map(plain, columns))
        complete = set(_NEEDED) <= set(columns.values())
        if len(noaas) == 2 or (noaas and complete and any(map(_is_row, lines))):
            return columns
    return {}


def _days(text: str, path: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of the long CSV, and their values."""
    lines = numbered_lines(text)
    first = next(filter(_is_row, lines.values()), "")
    separator = max(",;\t", key=first.count)
    width = count_cells(first, separator)
    titled = _titled(lines.values())
    names = None
    lacking = [column for column in _NEEDED if column not in titled.values()]
    if titled and lacking:
        raise ValueError(
            f"{path} is GHCN-Daily's, but has no column for the {lacking[0]}: restore it, or pass "
            "format='text' with columns=, units= and scale=, as many values are in tenths"
        )
    if not titled:
        names = [*_TITLES, *map(str, range(width))][: max(width, _FLAGGED)]
        titled = {name: name for name in names if name in _TITLES}
    # As variables, the cells come back as they stand.
    columns = {k: f"_{v}" for k, v in titled.items()}
    read = read_text(text.encode(), str(path), columns, separator, names)
    variables = read.variables.astype(object)
    table = pd.DataFrame({name[1:]: cells.str.strip() for name, cells in variables.items()})
    table = table.reindex(columns=list(_TITLES), fill_value="")
    table["element"] = table["element"].str.upper()
    whole = table["station"].str.fullmatch(_ID) & table["element"].str.fullmatch(_NAME)
    whole &= (table["source"] + table["clock"]).str.len() < _ID_LENGTH  # no other row runs into it
    whole &= np.array(
        [count_cells(lines[k], separator) >= min(width, _FLAGGED) for k in table.index]
    )
    refuse_rows(~whole.to_numpy(bool), pd.Series(lines)[table.index], path, "row of GHCN-Daily")
    if is_open_ended(text) and len(table) > 1 and 0 < len(table["clock"].iloc[-1]) < 4:
        leave_out(table.index[-1:], path, CUT_SHORT)
        table = table.iloc[:-1]
    values = Numbers(missing=()).values(table["value"], read, "value")
    refuse_rows(values % 1 > 0, table["value"], path, "whole number, as GHCN's values are")
    return table, values


def _months(lines: pd.Series, path: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each day of the monthly lines, and their values."""
    whole = (lines.str.len() >= 266) & (lines.str.rstrip().str.len() <= 269)
    refuse_rows(~whole.to_numpy(), lines, path, "whole month of GHCN-Daily")
    shared = {"station": lines.str[:11], "element": lines.str[17:21], "clock": ""}
    days = [
        pd.DataFrame(
            shared
            | {"date": lines.str[11:17] + f"{day:02}", "value": lines.str[start : start + 5]}
            | {"quality": lines.str[start + 6 : start + 7]}
        )
        for day, start in enumerate(range(21, 269, 8), 1)
    ]
    table = pd.concat(days).sort_index(kind="stable")
    return table, numbers(table["value"], path, "value")
