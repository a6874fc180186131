"""The cells of a table that hold each row's time, and the zones that they name."""

import re
import zoneinfo
from typing import NoReturn

import numpy as np
import pandas as pd

from xda.observations.readers._columns import Table, bracket
from xda.observations.readers._words import MISSING_WORDS, SPREADSHEET_ERROR
from xda.observations.readers.times._zones import hours_east, is_clear, zone_in_title, zone_in_words
from xda.support import ObservationWarning, listing, warn

_PARTS = ("year", "month", "day")
YEARS = 1678, 2261  # that times in nanoseconds span
FAR_YEAR = (
    f"lies outside the years {YEARS[0]} to {YEARS[1]}: if that is meant, pass a DataFrame whose "
    "times are cftime dates"
)


def date_cells(table: Table) -> pd.Series | None:
    """One column with the date and the time of day, however the table divides them."""
    roles = table.roles

    def text(role: str) -> pd.Series:
        codes, unique = pd.factorize(roles[role], use_na_sentinel=False)
        return pd.Series(np.array([cell_text(cell) for cell in unique], object)[codes], roles.index)

    dated = "time" in roles  # beside a date column, it may hold just the time of day
    if dated and {"date", "year", "month", "dayofyear"} & set(roles):
        dated = text("time").str.contains(r"\d[-./_ ]\w+[-./_ ]\d{2}|\d{8}|\d,? \d{4}").any()
        plain = (
            not {"date", "day", "dayofyear"} & set(roles)
            and not text("time").str.contains(":").any()
        )
        dated |= plain or roles["time"].dtype.kind == "M"
    if dated:
        day = roles["time"]
    elif "date" in roles:
        day = roles["date"]
    elif all(part in roles for part in _PARTS):
        day = text("year").map(_whole_year) + "-" + text("month") + "-" + text("day")
    elif {"year", "dayofyear"} <= set(roles):
        day = _by_day_of_year(text("year").map(_whole_year), text("dayofyear"))
    elif "dayofyear" in roles or "month" in roles or ("year" in roles and not dated):
        return None  # see `check_whole_date`
    else:
        return roles.get("time", roles.get("clock"))
    role = next((k for k in ("clock", *(() if dated else ("time",)), "hour") if k in roles), None)
    days = pd.Series(day.map(cell_text), dtype=object) if role else day
    if role is None or days.str.contains(r":|\d{10}").any():
        return day
    clock = text(role)
    if role == "hour" and "minute" in roles:
        for part in [k for k in ("minute", "second") if k in roles]:
            clock = clock + ":" + text(part).str.zfill(2)
    elif clock.str.fullmatch(r"\d*").all():  # 900 is 09:00, and so 30 is then 00:30
        longest = max(clock.str.len().max(), 4 * (pd.to_numeric(clock, errors="coerce").max() > 24))
        clock = clock.str.zfill(longest + longest % 2).where(clock != "", "")
    return (days + " " + clock).where((days != "") & (clock != ""), "")


def _by_day_of_year(years: pd.Series, days: pd.Series) -> pd.Series:
    """Dates, with a time of day if the days have fractions. What is no date is left as it is."""
    starts = pd.to_datetime(years, format="%Y", errors="coerce")
    ordinal = pd.to_numeric(days.str.replace(",", "."), errors="coerce")
    ordinal = ordinal.where((ordinal >= 1) & (ordinal < 366 + starts.dt.is_leap_year))
    stamps = starts + pd.to_timedelta(ordinal - 1, "D").dt.round("s")
    pattern = "%Y-%m-%d %H:%M:%S" if (ordinal % 1 > 0).any() else "%Y-%m-%d"
    unread = ("day " + days + " of " + years).where((days != "") & (years != ""), "")
    return stamps.dt.strftime(pattern).astype(object).where(stamps.notna(), unread)


def _whole_year(year: str) -> str:
    """Two digits stand for 1969 to 2068, as for `strptime`."""
    short = year.isdigit() and len(year) <= 2
    return str(int(year) + (2000 if int(year) < 69 else 1900)) if short else year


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


def check_years(stamps: pd.Series, table: Table) -> None:
    """Raise for a date that would wrap round in nanoseconds."""
    far = stamps.notna() & ~stamps.dt.year.between(*YEARS)
    if far.any():
        refuse_time(table, stamps[far].astype(str), FAR_YEAR)


def to_utc(stamps: pd.Series, zones: pd.Series, timezone: str | None, table: Table) -> np.ndarray:
    """Each time in UTC, by its own zone, or else its column's, or else `timezone`."""
    check_years(stamps, table)
    out = stamps.to_numpy("datetime64[ns]", copy=True)
    for own in zones.unique():
        rows = (zones == own).to_numpy()
        named = own or _declared_zone(table)
        zone = named if is_clear(named) else timezone or named or "UTC"
        hours = hours_east(zone)
        if zone == "local":
            raise ValueError(
                f"{table.source} says that its times are local: "
                "pass timezone=, such as 'America/Chicago' or '-06:00'"
            )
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
            refuse_time(table, stamps[rows][unclear].astype(str), advice)
        out[rows] = local.dt.tz_convert(None).to_numpy("datetime64[ns]")
    return out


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
    zones = table.roles["timezone"].map(cell_text)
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
        for word in (bracket(title)[1], table.units.get(role, "")):
            if (is_clear(word) and not word[0].isdigit()) or re.fullmatch(r"[A-Z]{2,3}[TZ]", word):
                return word
        if zone := zone_in_title(f"{title} {table.units.get(role, '')}")[0]:
            return zone
        if re.search("local|lokal|ortszeit", title.lower()):
            return "local"
        if zone := zone_in_words(title, bracket(title)[1] or table.units.get(role, "")):
            return zone
    return ""
