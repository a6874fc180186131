"""Dates as people write them."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal

import cftime
import numpy as np
import pandas as pd

from xda.observations.readers._text_cells import TEXT, as_text, to_numbers
from xda.observations.readers.columns._table import Table
from xda.observations.readers.columns._titles import plain
from xda.observations.readers.times._cells import (
    FAR_YEAR,
    cell_texts,
    check_whole_date,
    check_years,
    date_cells,
    refuse_time,
    row_zones,
    to_utc,
    within_years,
)
from xda.observations.readers.times._zones import split_zones
from xda.support import ObservationWarning, warn

_NUMERIC_DATE = re.compile(
    r"(?:[A-Za-z]{3,9},? )?(\d{1,4})([-./_ ]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})(?!\d)\.?[-T_, ]*(.*)"
)
_DAY_AND_CLOCK = r"(?:\d\d?/\d\d?/|\d\d?\.\d\d?\.|\d\d?-\d\d?-)\d{4} \d\d?:\d\d(?::\d\d)?"
_PATTERN = re.compile(r"[-./]".join([r"(dd?|tt|mm?|yy(?:yy)?|jjjj)"] * 3))  # as in "MM/DD/YYYY"
_CLOCK = re.compile(
    r"(\d{1,2})(?:[:_.h ]?(\d\d)(?:[:_. ]?(\d\d(?:[.,]\d+)?))?|h)?\s*([AP]M)?", re.IGNORECASE
)
_EPOCHS: dict[str, tuple[Literal["s", "ms", "D"], str]] = {
    "unix": ("s", "1970-01-01"),
    "unix_ms": ("ms", "1970-01-01"),
    "excel": ("D", "1899-12-30"),
}
_UNIX = 1e8  # 1973 in seconds
_LARGEST_PLAIN = 1e4  # larger times rather count from some date
# A spreadsheet's days from 1985 to 2040. Days since 1950 lie below, and modified Julian ones above.
_SERIAL_DAYS = 31048, 51500
Order = Callable[[], bool | None]  # whether the day comes first; it is asked only if that matters


class _AmbiguousError(Exception):
    """A date whose parts could be in another order."""


@dataclass(frozen=True)
class Dates:
    """How to read dates. See `read_observations` for the settings."""

    date_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None

    def times(self, table: Table, dayfirst: Order) -> np.ndarray | None:
        """Each row's time, if the table has any. `dayfirst` is the `shown_order` of all files."""
        if self.dayfirst is not None:
            dayfirst = partial(bool, self.dayfirst)
        cells = date_cells(table)
        if cells is None:
            check_whole_date(table)
            return None
        zones = row_zones(table, self.timezone)
        if zones is None:
            return self._read(cells, table, dayfirst)
        parts = [
            pd.Series(
                replace(self, timezone=str(zone))._read(in_zone, table, dayfirst), in_zone.index
            )
            for zone, in_zone in cells.groupby(zones)
        ]
        return pd.concat(parts).reindex(cells.index).to_numpy()

    def _read(self, cells: pd.Series, table: Table, dayfirst: Order) -> np.ndarray:
        given = cells.notna().to_numpy()
        first = cells.iloc[given.argmax()] if given.any() else None
        if isinstance(first, cftime.datetime) or cells.dtype.kind == "m":
            return cells.to_numpy()
        codes, unique = pd.factorize(cells, use_na_sentinel=False)
        is_new = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
        lines = cells.index[is_new]
        if cells.dtype.kind == "M":
            stamps = pd.Series(unique, lines)
            if stamps.dt.tz is not None:
                check_years(stamps, table)
                return stamps.dt.tz_convert(None).to_numpy("datetime64[ns]")[codes]
            return to_utc(stamps, pd.Series("", lines), self.timezone, table)[codes]
        text = cell_texts(pd.Series(unique, lines, dtype=unique.dtype))
        return self._from_text(text, table, dayfirst)[codes]

    def _from_text(self, text: pd.Series, table: Table, dayfirst: Order) -> np.ndarray:
        if text.str.endswith(".0").any():  # once stored as floats
            text = text.str.replace(r"^(\d{8,14})\.0$", r"\1", regex=True)
        given = (text != "").astype(bool)
        date_format = self.date_format
        numbers = pd.Series(np.nan, text.index)
        if date_format or not text[given].iloc[:1].str.contains(":").any():
            numbers = to_numbers(text.str.replace(",", "."))
        if date_format is None and numbers.notna()[given].all():
            date_format = _numeric_format(text[given], numbers[given], table)
        if date_format == "number":
            if numbers.isna()[given].any():
                refuse_time(table, text[given & numbers.isna()], "is not a number")
            return numbers.to_numpy(float)

        zones = pd.Series("UTC", text.index, dtype=TEXT)
        if date_format in _EPOCHS:
            unit, origin = _EPOCHS[date_format]
            stamps = pd.to_datetime(numbers, unit=unit, origin=origin, errors="coerce")
            stamps = stamps.dt.round("s")
            if date_format == "excel":  # a spreadsheet knows no zone
                zones[:] = ""
        elif date_format is not None and "%z" in date_format.lower():
            stamps = pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
            stamps = stamps.dt.tz_convert(None)
        else:
            bare, zones = split_zones(text)
            if date_format:
                stamps = _formatted(text, bare, date_format)
            else:
                stamps = _guessed(bare, table, dayfirst)
        self._check_read(text[given], stamps[given], table)
        return to_utc(stamps, zones, self.timezone, table)

    def _check_read(self, text: pd.Series, stamps: pd.Series, table: Table) -> None:
        """Raise for the first cell that gave no date within the years that can be held."""
        unread = ~within_years(stamps)
        if not unread.any():
            return
        if stamps[unread].notna().iloc[0]:
            refuse_time(table, text[unread], FAR_YEAR)
        if self.date_format:
            refuse_time(table, text[unread], f"does not fit date_format={self.date_format!r}")
        refuse_time(table, text[unread], "is not a date: pass date_format=")


def shown_order(tables: list[Table]) -> Order:
    """Whether the day comes first, if the dates of all the tables together settle it."""
    return cache(partial(_common_order, tables))


def _common_order(tables: list[Table]) -> bool | None:
    orders = set()
    for cells in [c for c in map(date_cells, tables) if c is not None and c.dtype.kind == "O"]:
        text = as_text(cells).drop_duplicates()
        days, _ = _days_and_clocks(text[~text.str.match(r"\d{3}")])
        orders |= _orders(_NUMERIC_DATE.fullmatch(cell.strip()) for cell in days.unique().tolist())
    return orders.pop() if len(orders) == 1 else None


def _orders(matches: Iterable[re.Match[str] | None]) -> set[bool]:
    """Whether the day comes first, for each date that shows it by a number above 12."""
    pairs = [(int(m[1]), int(m[3])) for m in matches if m and len(m[1]) < 3 and len(m[4]) == 4]
    return {a > 12 for a, b in pairs if max(a, b) > 12}


def _numeric_format(text: pd.Series, numbers: pd.Series, table: Table) -> str:
    """The format of times that are all numbers."""
    role = "time" if "time" in table.titles else "date"
    whole_title = table.titles.get(role, "")
    title = plain(whole_title)
    lengths = set(text.str.len())
    if len(lengths) == 1 and lengths <= {8, 10, 12, 14} and not re.search("unix|epoch", title):
        compact = "%Y%m%d%H%M%S"[: lengths.pop() - 2]
        years = _formatted(text, text, compact).dt.year
        if years.between(1750, 2100).mean() > 0.5:
            return compact
    if re.search("unix|epoch|timestamp", title) and numbers.min() > _UNIX:
        return "unix_ms" if numbers.min() > 1000 * _UNIX else "unix"
    names_origin = re.search(r"(?i)since|jul|jd|\d{4}", f"{whole_title} {table.units.get(role)}")
    are_serial = len(numbers) > 0 and numbers.between(*_SERIAL_DAYS).all()
    if "dat" in title and are_serial and not names_origin:
        warn(
            f"{table.source}: the numbers in {whole_title!r} count as a spreadsheet's days. "
            "Pass date_format='excel' to confirm that",
            ObservationWarning,
        )
        return "excel"
    if "dat" in title or numbers.min() > _LARGEST_PLAIN:
        choices = "'unix', 'unix_ms', 'excel', 'number' or a pattern"
        refuse_time(table, text, f"is a number, not a date: pass date_format={choices}")
    return "number"


def _formatted(text: pd.Series, bare: pd.Series, date_format: str) -> pd.Series:
    """By a pattern, which may leave out the time zone or the time of day."""
    bare = bare.astype(object)
    stamps = pd.to_datetime(bare, format=date_format, errors="coerce")
    if date_format.startswith("%Y%m%d%H"):  # the hour 24 is the next day's first
        late = bare.str.fullmatch(r"\d{8}240*")
        days = pd.to_datetime(bare.str[:8].where(late), format="%Y%m%d", errors="coerce")
        stamps = stamps.mask(late, days + pd.Timedelta(days=1))
    if stamps.isna().all():
        stamps = pd.to_datetime(text, format=date_format, errors="coerce")
    if stamps.isna().all() and not re.search("%[HI]", date_format):
        parts = bare.str.split(" ", n=date_format.count(" ") + 1)
        day = pd.to_datetime(parts.str[:-1].str.join(" "), format=date_format, errors="coerce")
        stamps = day + pd.to_timedelta(parts.str[-1].map(_seconds), unit="s")
    return stamps


def _guessed(text: pd.Series, table: Table, shown: Order) -> pd.Series:
    iso = text.str.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?|\d{8}([T ]\d{2,6})?")
    stamps = pd.to_datetime(text.where(iso), format="ISO8601", errors="coerce", cache=False)
    stamps = stamps.astype("datetime64[us]")
    rest = text[stamps.isna() & (text != "")]
    if rest.empty:
        return stamps
    dayfirst = shown()
    # Where every row has a time of its own, days and times of day still repeat.
    days, clocks = _days_and_clocks(rest)
    distinct = days.drop_duplicates()
    dashed = (re.sub(r"^(\d{4})(\d\d)(\d\d)", r"\1-\2-\3 ", cell) for cell in distinct)
    matches = [_NUMERIC_DATE.fullmatch(cell) for cell in dashed]
    if dayfirst is None and len(_orders(matches)) > 1:
        raise ValueError(f"{table.source}: some dates have the day first and others the month")
    order = _order(matches, table, dayfirst)
    parsed = {}
    for (line, cell), match in zip(distinct.items(), matches, strict=True):
        try:
            parsed[cell] = _spelled(cell) if match is None else _numbered(match, order)
        except _AmbiguousError:
            refuse_time(
                table,
                rest[[line]],
                "is ambiguous, as day, month and year could be in another order: pass dayfirst= or "
                "date_format=, such as '%d/%m/%Y %H:%M'",
            )
        except (ValueError, OverflowError):
            continue
    dates = pd.Series(parsed, dtype="datetime64[us]").reindex(days).set_axis(rest.index)
    seconds = {clock: _seconds(clock) for clock in clocks.unique().tolist()}
    elapsed = pd.to_timedelta(clocks.map(seconds).astype(float), unit="s").dt.as_unit("us")
    return stamps.fillna(dates + elapsed)


def _days_and_clocks(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Cells such as "13/01/2020 06:00" in their two parts. Any other is all day."""
    usual = text.str.fullmatch(_DAY_AND_CLOCK)
    days = text.mask(usual, text.str.replace(" .*", "", regex=True))
    return days, text.str.replace(".* ", "", regex=True).where(usual, "")


def _order(matches: list[re.Match[str] | None], table: Table, dayfirst: bool | None) -> str | None:
    """That of day, month and year, as "dmy": by `dayfirst`, the title, or else the dates."""
    if dayfirst is not None:
        return "dmy" if dayfirst else "mdy"
    for role in ("time", "date"):
        title = f"{table.titles.get(role, '')} {table.units.get(role, '')}"
        pattern = _PATTERN.search(title.lower())
        if pattern:
            return "".join(part[0] for part in pattern.groups()).replace("t", "d").replace("j", "y")
    short = {(int(m[1]), int(m[3]), int(m[4])) for m in matches if m and len(m[1] + m[4]) < 5}
    possible = [
        order
        for order in ("dmy", "mdy", "ymd")
        if all(1 <= n[order.index("m")] <= 12 and 1 <= n[order.index("d")] <= 31 for n in short)
    ]
    return possible[0] if len(possible) == 1 else None


def _numbered(match: re.Match[str], order: str | None) -> pd.Timestamp:
    numbers = [int(match[k]) for k in (1, 3, 4)]
    if len(match[1]) == 4:
        order = "ymd"
    elif order is None and numbers[0] == numbers[1] and len(match[4]) == 4:
        order = "dmy"
    if order is None or sorted(order) != list("dmy"):
        raise _AmbiguousError
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    if max(len(match[1]), len(match[4])) < 4:
        year += 2000 if year < 69 else 1900
    clock = pd.Timedelta(milliseconds=round(1000 * _seconds(match[5])))
    return pd.Timestamp(year, month, day) + clock


def _spelled(cell: str) -> pd.Timestamp:
    """A date with its month in English letters, and a year that cannot be taken for the day."""
    if not re.search("[A-Za-z]{3}", cell):
        raise ValueError
    if not re.search(r"\d{4}|^\d{1,2}-[A-Za-z]{3}-\d\d\b", cell):
        raise _AmbiguousError
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            stamp = pd.to_datetime(cell, format="mixed", dayfirst=True)
        except Warning:
            raise ValueError from None
    if stamp.tz is not None:
        raise ValueError
    return stamp


def _seconds(clock: str) -> float:
    """Seconds since midnight; NaN for what is no time of day."""
    match = _CLOCK.fullmatch(clock or "0")
    if match is None:
        return np.nan
    hour = int(match[1])
    minute = int(match[2] or 0)
    second = float((match[3] or "0").replace(",", "."))
    if match[4]:
        hour %= 12
        if match[4].upper() == "PM":
            hour += 12
    seconds = 3600 * hour + 60 * minute + second
    return seconds if seconds <= 86400 and minute < 60 and second < 61 else np.nan
