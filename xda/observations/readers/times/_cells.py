"""The cells of a table that hold each row's time, and the zones that they name."""

import re
import zoneinfo
from typing import NoReturn

import numpy as np
import pandas as pd

from xda.observations.readers._text_cells import TEXT, mapped, to_numbers
from xda.observations.readers._words import MISSING_WORDS, SPREADSHEET_ERROR
from xda.observations.readers.columns._table import Table
from xda.observations.readers.columns._titles import bracket
from xda.observations.readers.times._zones import hours_east, is_clear, zone_in_title, zone_in_words
from xda.support import ObservationWarning, listing, warn

_PARTS = ("year", "month", "day")
_DATED = re.compile(r"\d[-./_ ]\w+[-./_ ]\d{2}|\d{8}|\d,? \d{4}")
_MOSCOW_AHEAD = "2011-03-27 03:00", "2014-10-26 01:59:59"  # while MSK was UTC+4, not UTC+3
YEARS = 1678, 2261  # that times in nanoseconds span
FAR_YEAR = (
    f"lies outside the years {YEARS[0]} to {YEARS[1]}: if that is meant, pass a DataFrame whose "
    "times are cftime dates"
)


def date_cells(table: Table) -> pd.Series | None:
    """One column with the date and the time of day, however the table divides them."""
    roles = table.roles
    time_is_whole = "time" in roles and _time_has_date(roles)
    if time_is_whole:
        day = roles["time"]
    elif "date" in roles:
        day = roles["date"]
    elif all(part in roles for part in _PARTS):
        year, month, day_of_month = (cell_texts(roles[part]) for part in _PARTS)
        day = mapped(year, _whole_year) + "-" + month + "-" + day_of_month
    elif {"year", "dayofyear"} <= set(roles):
        day = _by_day_of_year(
            mapped(cell_texts(roles["year"]), _whole_year), cell_texts(roles["dayofyear"])
        )
    elif {"year", "month", "dayofyear"} & set(roles):
        return None  # see `check_whole_date`
    else:
        return roles.get("time", roles.get("clock"))

    clock_roles = ("clock", "hour") if time_is_whole else ("clock", "time", "hour")
    clock_role = next((role for role in clock_roles if role in roles), None)
    if clock_role is None:
        return day
    days = cell_texts(day)
    if days.str.contains(r":|\d{10}").any():  # they have their time of day already
        return day
    clock = _clock(roles, clock_role)
    return (days + " " + clock).where((days != "") & (clock != ""), "")


def cell_texts(cells: pd.Series) -> pd.Series:
    """The `cell_text` of each."""
    if cells.dtype != TEXT:
        return mapped(cells, cell_text)
    untidy = ~cells.str.fullmatch("[0-9][!-~]*(?: [!-~]+)*").to_numpy(bool, na_value=False)
    return cells.mask(untidy, mapped(cells[untidy], cell_text)) if untidy.any() else cells


def _time_has_date(roles: pd.DataFrame) -> bool:
    """Whether the column of times stands alone. Beside a date, it may be just the time of day."""
    if not {"date", "year", "month", "dayofyear"} & set(roles) or roles["time"].dtype.kind == "M":
        return True
    times = cell_texts(roles["time"])
    if any(map(_DATED.search, times.unique())):
        return True
    has_day = {"date", "day", "dayofyear"} & set(roles)
    return not has_day and not times.str.contains(":").any()  # plain numbers


def _clock(roles: pd.DataFrame, role: str) -> pd.Series:
    """The time of day, from the column of that role and any of minutes and seconds."""
    clock = cell_texts(roles[role])
    if role == "hour" and "minute" in roles:
        for part in [k for k in ("minute", "second") if k in roles]:
            clock = clock + ":" + cell_texts(roles[part]).str.zfill(2)
    elif clock.str.fullmatch(r"\d*").all():  # 900 is 09:00, and so 30 is then 00:30
        digits = clock.str.len().max()
        if to_numbers(clock).max() > 24:
            digits = max(digits, 4)
        clock = clock.str.zfill(digits + digits % 2).where(clock != "", "")
    return clock


def _by_day_of_year(years: pd.Series, days: pd.Series) -> pd.Series:
    """Dates, with a time of day if the days have fractions. What is no date is left as it is."""
    starts = pd.to_datetime(years, format="%Y", errors="coerce")
    ordinal = to_numbers(days.str.replace(",", "."))
    ordinal = ordinal.where((ordinal >= 1) & (ordinal < 366 + starts.dt.is_leap_year))
    stamps = starts + pd.to_timedelta(ordinal - 1, "D").dt.round("s")
    pattern = "%Y-%m-%d %H:%M:%S" if (ordinal % 1 > 0).any() else "%Y-%m-%d"
    unread = ("day " + days + " of " + years).where((days != "") & (years != ""), "")
    return stamps.dt.strftime(pattern).astype(object).where(stamps.notna(), unread)


def _whole_year(year: str) -> str:
    """Two digits stand for 1969 to 2068, as for `strptime`."""
    if not year.isdigit() or len(year) > 2:
        return year
    century = 2000 if int(year) < 69 else 1900
    return str(century + int(year))


def check_whole_date(table: Table) -> None:
    """Raise for a table that has no time, but does have parts of one."""
    parts = [k for k in (*_PARTS, "dayofyear", "hour", "minute") if k in table.roles]
    if parts:
        needed = ("year",) if "dayofyear" in parts else _PARTS
        lacking = " and ".join(k for k in needed if k not in parts)
        raise ValueError(
            f"{table.source} has a partial date in {listing(table.titles[k] for k in parts)}: "
            f"the {lacking} is missing. Add it, or if one column counts plain time, name it, as in "
            f"columns={{{table.titles[parts[0]]!r}: 'time'}}"
        )


def cell_text(cell: object) -> str:
    """A cell of any type as plain text; empty if it is missing."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, pd.Timestamp) and cell.tz is None and cell == cell.normalize():
        return str(cell.date())
    text = " ".join(str(cell).split())
    return "" if text.lower() in MISSING_WORDS or SPREADSHEET_ERROR.fullmatch(text) else text


def refuse_time(table: Table, cells: pd.Series, advice: str) -> NoReturn:
    """Raise for the first of some cells, which are indexed by their lines."""
    cell = str(cells.iloc[0])[:60]
    raise ValueError(f"{table.where(cells.index[0])}: the time {cell!r} {advice}")


def within_years(stamps: pd.Series) -> pd.Series:
    """Which are dates that nanoseconds can hold."""
    stamps = stamps.dt.tz_localize(None)
    return (stamps >= f"{YEARS[0]}-01-01") & (stamps < f"{YEARS[1] + 1}-01-01")


def check_years(stamps: pd.Series, table: Table) -> None:
    """Raise for a date that would wrap round in nanoseconds."""
    far = stamps.notna() & ~within_years(stamps)
    if far.any():
        refuse_time(table, stamps[far].astype(str), FAR_YEAR)


def to_utc(stamps: pd.Series, zones: pd.Series, timezone: str | None, table: Table) -> np.ndarray:
    """Each time in UTC, by its own zone, or else its column's, or else `timezone`."""
    check_years(stamps, table)
    utc = stamps.to_numpy("datetime64[ns]", copy=True)
    for in_cell in zones.unique():
        rows = (zones == in_cell).to_numpy(bool)
        named = in_cell or _declared_zone(table)
        zone = named if is_clear(named) else timezone or named or "UTC"
        hours = hours_east(zone)
        if zone == "local":
            raise ValueError(
                f"{table.source} says that its times are local: "
                "pass timezone=, such as 'America/Chicago' or '-06:00'"
            )
        if hours is not None:
            utc[rows] -= np.timedelta64(round(hours * 60), "m")
            if zone.upper() == "MSK":
                utc[rows & stamps.between(*_MOSCOW_AHEAD).to_numpy()] -= np.timedelta64(1, "h")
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
            refuse_time(table, stamps[rows][unclear].astype(str), advice)
        utc[rows] = local.dt.tz_convert(None).to_numpy("datetime64[ns]")
    return utc


def row_zones(table: Table, timezone: str | None) -> pd.Series | None:
    """Each row's zone, if a column of them applies. Warns of a zone that is passed over."""
    declared = _declared_zone(table)
    if is_clear(declared):
        if timezone and _identity(timezone) != _identity(declared):
            message = f"{table.source} says {declared}, so timezone= does not apply"
            warn(message, ObservationWarning)
        return None
    if "timezone" not in table.roles or timezone:
        return None
    zones = cell_texts(table.roles["timezone"])
    return zones.where(zones != "", "local") if (zones != "").any() else None


def _identity(zone: str) -> float | str:
    hours = hours_east(zone)
    return zone if hours is None else hours


def _declared_zone(table: Table) -> str:
    """The zone that the time columns' titles or units name, or else the lines above them."""
    titled = _titled_zone(table)
    settled = is_clear(table.zone) and hours_east(table.zone) != 0  # what "local" is
    return titled if titled and (is_clear(titled) or not settled) else table.zone


def _titled_zone(table: Table) -> str:
    for role in ("time", "clock", "hour", "date"):
        title = table.titles.get(role, "")
        units = table.units.get(role, "")
        for word in (bracket(title)[1], units):
            if (is_clear(word) and not word[0].isdigit()) or re.fullmatch(r"[A-Z]{2,3}[TZ]", word):
                return word
        zone, _ = zone_in_title(f"{title} {units}")
        if zone:
            return zone
        if re.search("local|lokal|ortszeit", title.lower()):
            return "local"
        zone = zone_in_words(title, bracket(title)[1] or units)
        if zone:
            return zone
    return ""
