"""NOAA's GHCN-Daily: its long CSV, its monthly lines, and its list of stations."""

import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xda.observations.readers._columns import plain
from xda.observations.readers._numbers import Numbers
from xda.observations.readers._reader import Reader
from xda.observations.readers.formats._ghcn_elements import Element, element_named
from xda.observations.readers.formats._reports import (
    Reports,
    dates,
    line_series,
    numbers,
    refuse_rows,
)
from xda.observations.readers.text._cells import count_cells, split_cells
from xda.observations.readers.text._decode import first_lines, whole_text
from xda.observations.readers.text._delimited import read_text
from xda.observations.readers.text._lines import CUT_SHORT, is_open_ended, leave_out, numbered_lines

_ID = r"[A-Z]{2}[A-Za-z0-9_-]{9}"
_NAME = r"[A-Z][A-Z0-9]{3}"  # of an element
_LONG = re.compile(
    rf'[ "]*{_ID}[ "]*([,;\t])[ "]*\d{{4}}-?\d\d-?\d\d[ "]*\1[ "]*{_NAME}[ "]*\1'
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
        return bool(any(map(_is_row, lines)) and _titled(lines) and not rescaled)

    def read(self, path: Path, **options: Any) -> Any:
        text = whole_text(path, options.get("encoding"))
        lines = line_series(text)
        if not len(lines):
            raise ValueError(f"{path} is empty")
        if _STATION.match(lines.iloc[0]):
            refuse_rows(~lines.str.match(_STATION).to_numpy(bool), lines, path, "station of GHCN")
            places = {k: numbers(lines.str[span], path, k) for k, span in _PLACE.items()}
            return pd.DataFrame({"station": lines.str[:11], **places})
        table, values = _months(lines, path) if _MONTH.match(lines.iloc[0]) else _days(text, path)
        table, values = table[values != _MISSING], values[values != _MISSING]
        elements = {name: element_named(name) for name in table["element"].unique()}
        days = dates(table["date"].str.replace(r"[-/]|\.0$", "", regex=True), "%Y%m%d", path)
        lengths = _days_spanned(table, values, elements)
        times = days + _time_of_day(table, elements, exact=bool(options.get("timezone")))
        period = pd.to_timedelta(lengths, "D") if np.isfinite(lengths).any() else None
        reports = Reports(station=table["station"], time=times, period=period)
        verdict = table["quality"].to_numpy(object), lambda code: True
        for name, element in elements.items():
            scaled = np.where(table["element"] == name, values / element.divisor, np.nan)
            attrs = {"cell_methods": f"time: {element.statistic}"} if element.statistic else {}
            uncounted = (
                [(np.isnan(lengths).astype(int), lambda code: code == "1")] if element.days else []
            )
            reports.add(name, scaled, element.units, element.quantity, verdict, *uncounted, **attrs)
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
            keys, wanted = (table["station"][at] + table["date"][at] for at in (counts, rows))
            lengths[rows] = wanted.map(dict(zip(keys, values[counts], strict=True)))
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
    minutes = np.where(np.isnan(minutes), _MINUTES * summed, minutes * (summed | read))
    return minutes.astype(np.int64).astype("timedelta64[m]")


def _is_row(line: str) -> bool:
    return bool(re.search(rf"\b{_ID}\b", line) and re.search(r"\d{4}[-/]?\d\d[-/]?\d\d", line))


def _titled(lines: Iterable[str]) -> dict[str, str]:
    """The titles of the columns, each with what it holds, if a header names them as NOAA does."""
    for line in islice(lines, _TITLE_LINES):
        titles = split_cells(line, max(",;\t", key=line.count))
        found = {
            title: column
            for title in titles
            for column, names in _TITLES.items()
            if re.fullmatch(names, plain(title))
        }
        noaas = "quality" in found.values() or "datavalue" in map(plain, found)
        if noaas and set(_NEEDED) <= set(found.values()):
            return found
    return {}


def _days(text: str, path: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of the long CSV, and their values."""
    lines = numbered_lines(text)
    first = next(filter(_is_row, lines.values()), "")
    separator = max(",;\t", key=first.count)
    titled, width, names = _titled(lines.values()), count_cells(first, separator), None
    if not titled:
        names = [*_TITLES, *map(str, range(width))][: max(width, _FLAGGED)]
        titled = {name: name for name in names if name in _TITLES}
    # As variables, the cells come back as they stand.
    read = read_text(text, str(path), {k: f"_{v}" for k, v in titled.items()}, separator, names)
    table = pd.DataFrame({name[1:]: cells.str.strip() for name, cells in read.variables.items()})
    table = table.reindex(columns=list(_TITLES), fill_value="")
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
