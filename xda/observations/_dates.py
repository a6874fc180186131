"""Dates as people write them, converted to UTC."""

import re
import warnings
import zoneinfo
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NoReturn

import cftime
import numpy as np
import pandas as pd

from xda.observations._numbers import MISSING_WORDS
from xda.observations._table import Table, bracket, plain

# Abbreviations with one meaning, in hours east of Greenwich. CST, IST and BST have several.
_ZONES = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_OFFSET = r"(?:UTC|GMT)?\s*([-+])(\d{1,2}):?(\d\d)?"
_SUFFIX = re.compile(
    rf"(.*(?:\d:\d\d(?:[.,]\d+)?|T\d{{2,6}})(?:\s*[AP]M)?)\s*({_OFFSET})|(.*\d(?:\s*[AP]M)?)\s*\(?(Z|UTC|[A-Z]{{1,3}}[TZ])\)?"
)
_NUMERIC_DATE = re.compile(
    r"(?:[A-Za-z]{3,9},? )?(\d{1,4})([-./_ ]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})(?!\d)\.?[-T_, ]*(.*)"
)
_CLOCK = re.compile(
    r"(\d{1,2})(?:[:_.h ]?(\d\d)(?:[:_. ]?(\d\d(?:[.,]\d+)?))?|h)?\s*([AP]M)?", re.IGNORECASE
)
_EPOCHS = {
    "unix": ("s", "1970-01-01"),
    "unix_ms": ("ms", "1970-01-01"),
    "excel": ("D", "1899-12-30"),
}
_PARTS = ("year", "month", "day")


@dataclass(frozen=True)
class Dates:
    """How to read dates. See `read_observations` for the settings."""

    date_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None

    def times(self, table: Table, dayfirst: bool | None = None) -> np.ndarray | None:
        """Each row's time, if the table has any. `dayfirst` is what other files have shown."""
        cells = date_cells(table)
        if cells is None:
            return None
        first = cells.dropna().iloc[0] if cells.notna().any() else None
        if isinstance(first, cftime.datetime) or cells.dtype.kind == "m":
            return cells.to_numpy()
        codes, unique = pd.factorize(cells, use_na_sentinel=False)
        lines = cells.index[np.unique(codes, return_index=True)[1]]
        if cells.dtype.kind == "M":
            stamps = pd.Series(unique, lines)
            if stamps.dt.tz is not None:
                return stamps.dt.tz_convert(None).to_numpy("datetime64[ns]")[codes]
            return self._utc(stamps, pd.Series("", lines), table)[codes]
        text = pd.Series([_text(cell) for cell in unique], lines, dtype=object)
        parsed = self._from_text(text, table, dayfirst if self.dayfirst is None else self.dayfirst)
        return parsed[codes]

    def _from_text(self, text: pd.Series, table: Table, dayfirst: bool | None) -> np.ndarray:
        given = text != ""
        numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        date_format, zones = self.date_format, pd.Series("", text.index, dtype=object)
        if date_format is None and numbers.notna()[given].all():
            date_format = _numeric_format(text[given], numbers[given], table)
        if date_format == "number":
            if numbers.isna()[given].any():
                _refuse(table, text[given & numbers.isna()], "is not a number")
            return numbers.to_numpy(float)
        if date_format in _EPOCHS:
            unit, origin = _EPOCHS[date_format]
            stamps = pd.to_datetime(numbers, unit=unit, origin=origin, errors="coerce").dt.round(
                "s"
            )  # type: ignore[arg-type]
            zones[:] = "" if date_format == "excel" else "UTC"
        elif date_format is not None and "%z" in date_format.lower():
            stamps = pd.to_datetime(
                text, format=date_format, errors="coerce", utc=True
            ).dt.tz_convert(None)
            zones[:] = "UTC"
        else:
            matches = [_SUFFIX.fullmatch(cell) for cell in text]
            zones[:] = [(m[2] or m[7]) if m else "" for m in matches]
            bare = text.copy()
            bare[:] = [(m[1] or m[6]) if m else cell for m, cell in zip(matches, text, strict=True)]
            stamps = (
                _formatted(text, bare, date_format)
                if date_format
                else _guessed(bare, table, dayfirst)
            )
        unread = given & ~stamps.dt.year.between(1678, 2261)
        if unread.any():
            advice = (
                f"does not fit date_format={date_format!r}"
                if self.date_format
                else "is not a date: pass date_format="
            )
            _refuse(table, text[unread], advice)
        return self._utc(stamps, zones, table)

    def _utc(self, stamps: pd.Series, zones: pd.Series, table: Table) -> np.ndarray:
        out = stamps.to_numpy("datetime64[ns]", copy=True)
        for own in zones.unique():
            rows = (zones == own).to_numpy()
            zone = own if _hours(own) is not None else self.timezone or own or _declared_zone(table)
            hours = _hours(zone)
            if hours is not None:
                out[rows] -= np.timedelta64(round(hours * 60), "m")
                continue
            try:
                place = zoneinfo.ZoneInfo(zone)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f"{table.source}: the time zone {zone!r} is unknown or ambiguous: "
                    "pass timezone=, such as 'America/Chicago' or '-06:00'"
                ) from None
            local = stamps[rows].dt.tz_localize(place, ambiguous="NaT", nonexistent="NaT")
            unclear = local.isna() & stamps[rows].notna()
            if unclear.any():
                advice = f"comes twice or never in {zone}: pass a fixed timezone= such as '+01:00'"
                _refuse(table, stamps[rows][unclear].astype(str), advice)
            out[rows] = local.dt.tz_convert(None).to_numpy("datetime64[ns]")
        return out


def date_cells(table: Table) -> pd.Series | None:
    """One column with the date and the time of day, however the table divides them."""
    roles = table.roles

    def text(role: str) -> pd.Series:
        codes, unique = pd.factorize(roles[role], use_na_sentinel=False)
        return pd.Series(np.array([_text(cell) for cell in unique], object)[codes], roles.index)

    dated = "time" in roles  # beside a date column, it may hold just the time of day
    if dated and {"date", "year"} & set(roles):
        dated = text("time").str.contains(r"\d[-./_ ]\w+[-./_ ]\d{2}|\d{8}|\d,? \d{4}").any()
    if dated:
        day = roles["time"]
    elif "date" in roles:
        day = roles["date"]
    elif all(part in roles for part in _PARTS):
        day = text("year") + "-" + text("month") + "-" + text("day")
    else:
        return roles.get("time", roles.get("clock"))
    role = next((k for k in ("clock", *(() if dated else ("time",)), "hour") if k in roles), None)
    days = pd.Series(day.map(_text), dtype=object) if role else day
    if role is None or days.str.contains(r":|\d{10}").any():
        return day
    clock = text(role)
    if role == "hour" and "minute" in roles:
        clock = clock + ":" + text("minute").str.zfill(2)
    elif clock.str.fullmatch(r"\d*").all():  # 900 is 09:00, and so 30 is then 00:30
        longest = clock.str.len().max()
        clock = clock.str.zfill(longest + longest % 2).where(clock != "", "")
    return (days + " " + clock).where((days != "") & (clock != ""), "")


def shown_order(tables: list[Table]) -> bool | None:
    """Whether the day comes first, if the dates of all the tables together settle it."""
    found = set()
    for cells in [c for c in map(date_cells, tables) if c is not None and c.dtype.kind == "O"]:
        found |= _orders(_NUMERIC_DATE.fullmatch(str(cell).strip()) for cell in cells.unique())
    return found.pop() if len(found) == 1 else None


def _orders(matches: Iterable[re.Match[str] | None]) -> set[bool]:
    pairs = [(int(m[1]), int(m[3])) for m in matches if m and len(m[1]) < 3 and len(m[4]) == 4]
    return {a > 12 for a, b in pairs if max(a, b) > 12}


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, pd.Timestamp) and cell.tz is None and cell == cell.normalize():
        return str(cell.date())
    text = " ".join(str(cell).split())
    return "" if text.lower() in MISSING_WORDS else text


def _numeric_format(text: pd.Series, numbers: pd.Series, table: Table) -> str:
    """The format of times that are all numbers."""
    title = plain(table.titles.get("time", table.titles.get("date", "")))
    lengths = set(text.str.len())
    if len(lengths) == 1 and lengths <= {8, 10, 12, 14} and not re.search("unix|epoch", title):
        compact = "%Y%m%d%H%M%S"[: lengths.pop() - 2]
        if (
            pd.to_datetime(text, format=compact, errors="coerce").dt.year.between(1750, 2100).mean()
            > 0.5
        ):
            return compact
    if re.search("unix|epoch|timestamp", title) and numbers.min() > 1e8:
        return "unix_ms" if numbers.min() > 1e11 else "unix"
    if "dat" in title or numbers.min() > 1e4:
        _refuse(
            table,
            text,
            "is a number, not a date: pass date_format='unix', 'unix_ms', 'excel', "
            "'number' or a pattern",
        )
    return "number"


def _formatted(text: pd.Series, bare: pd.Series, date_format: str) -> pd.Series:
    """By a pattern, which may leave out the time zone or the time of day."""
    stamps = pd.to_datetime(bare, format=date_format, errors="coerce")
    if stamps.isna().all():
        stamps = pd.to_datetime(text, format=date_format, errors="coerce")
    if stamps.isna().all() and not re.search("%[HI]", date_format):
        parts = bare.str.split(" ", n=date_format.count(" ") + 1)
        day = pd.to_datetime(parts.str[:-1].str.join(" "), format=date_format, errors="coerce")
        stamps = day + pd.to_timedelta(parts.str[-1].map(_seconds), unit="s")
    return stamps


def _guessed(text: pd.Series, table: Table, dayfirst: bool | None) -> pd.Series:
    iso = text.str.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?|\d{8}([T ]\d{2,6})?")
    stamps = pd.to_datetime(text.where(iso), format="ISO8601", errors="coerce").astype(
        "datetime64[us]"
    )
    rest = text[stamps.isna() & (text != "")]
    matches = [
        _NUMERIC_DATE.fullmatch(re.sub(r"^(\d{4})(\d\d)(\d\d)", r"\1-\2-\3 ", cell))
        for cell in rest
    ]
    if dayfirst is None and len(_orders(matches)) > 1:
        raise ValueError(f"{table.source}: some dates have the day first and others the month")
    found = {}
    for (line, cell), match in zip(rest.items(), matches, strict=True):
        try:
            found[line] = _spelled(cell) if match is None else _numbered(match, dayfirst)
        except LookupError:
            _refuse(
                table,
                rest[[line]],
                "is ambiguous, as day, month and year could be in another order: pass dayfirst= or "
                "date_format=, such as '%d/%m/%Y %H:%M'",
            )
        except (ValueError, OverflowError):
            continue
    return stamps.fillna(pd.Series(found, dtype="datetime64[us]"))


def _numbered(match: re.Match[str], dayfirst: bool | None) -> pd.Timestamp:
    a, b, c = (int(match[k]) for k in (1, 3, 4))
    if len(match[1]) == 4:
        year, month, day = a, b, c
    elif dayfirst is None and (a != b or len(match[4]) < 4):
        raise LookupError
    else:
        year = c if len(match[4]) == 4 else c + (2000 if c < 69 else 1900)
        month, day = (b, a) if dayfirst else (a, b)
    return pd.Timestamp(year, month, day) + pd.Timedelta(
        milliseconds=round(1000 * _seconds(match[5]))
    )


def _spelled(cell: str) -> pd.Timestamp:
    """A date with its month in English letters, and a year that cannot be taken for the day."""
    if not re.search("[A-Za-z]{3}", cell):
        raise ValueError
    if not re.search(r"\d{4}|^\d{1,2}-[A-Za-z]{3}-\d\d\b", cell):
        raise LookupError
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
    hour, minute, second = (
        int(match[1]),
        int(match[2] or 0),
        float((match[3] or "0").replace(",", ".")),
    )
    if match[4]:
        hour = hour % 12 + 12 * (match[4].upper() == "PM")
    seconds = 3600 * hour + 60 * minute + second
    return seconds if seconds <= 86400 and minute < 60 and second < 61 else np.nan


def _hours(zone: str) -> float | None:
    """The offset of a fixed time zone."""
    match = re.fullmatch(_OFFSET, zone)
    if match is None:
        return _ZONES.get(zone.upper())
    return (int(match[2]) + int(match[3] or 0) / 60) * (-1 if match[1] == "-" else 1)


def _declared_zone(table: Table) -> str:
    """The zone that the time columns' titles or units name; else UTC."""
    for role in ("time", "clock", "hour", "date"):
        title = table.titles.get(role, "")
        for word in (bracket(title)[1], table.units.get(role, "")):
            if _hours(word) is not None or re.fullmatch(r"[A-Z]{2,3}[TZ]|[A-Z][a-z]+/\w+", word):
                return word
        if re.search("local|lokal|ortszeit", title.lower()):
            return "local"
    return "UTC"


def _refuse(table: Table, cells: pd.Series, advice: str) -> NoReturn:
    raise ValueError(f"{table.where(cells.index[0])}: the time {cells.iloc[0]!r} {advice}")
