"""The cells of a table that hold each row's time, and the zones that they name."""

import re
import zoneinfo
from typing import NoReturn

import numpy as np
import pandas as pd

from xda.observations.readers._columns import Table, bracket
from xda.observations.readers._numbers import MISSING_WORDS
from xda.support import ObservationWarning, listing, warn

_PARTS = ("year", "month", "day")
# Abbreviations with one meaning, in hours east of Greenwich. CST, IST and BST have several.
_ZONES = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_OFFSET = r"(?:UTC|GMT)?\s*([-+])(\d{1,2}):?(\d\d)?"
_PLACE = r"[A-Z][a-z]+/[\w/]+"
_SUFFIX = re.compile(
    rf"(.*(?:\d:\d\d(?:[.,]\d+)?|T\d{{2,6}})(?:\s*[AP]M)?)\s*({_OFFSET})|(.*\d(?:\s*[AP]M)?)\s*\(?(Z|UTC|[A-Z]{{1,3}}[TZ])\)?"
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
        ordinal = text("year") + " " + text("dayofyear")
        days = pd.to_datetime(ordinal, format="%Y %j", errors="coerce")
        day = days.dt.strftime("%Y-%m-%d").fillna(ordinal).astype(object)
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
        longest = clock.str.len().max()
        clock = clock.str.zfill(longest + longest % 2).where(clock != "", "")
    return (days + " " + clock).where((days != "") & (clock != ""), "")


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
    return "" if text.lower() in MISSING_WORDS else text


def refuse_time(table: Table, cells: pd.Series, advice: str) -> NoReturn:
    """Raise for the first of some cells, which are indexed by their lines."""
    raise ValueError(f"{table.where(cells.index[0])}: the time {cells.iloc[0]!r} {advice}")


def split_zones(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each time without the zone that it ends in, and that zone if any."""
    found = [_SUFFIX.fullmatch(cell) for cell in text]
    bare = [(m[1] or m[6]) if m else cell for m, cell in zip(found, text, strict=True)]
    zones = [(m[2] or m[7]) if m else "" for m in found]
    return pd.Series(bare, text.index, dtype=object), pd.Series(zones, text.index, dtype=object)


def to_utc(stamps: pd.Series, zones: pd.Series, timezone: str | None, table: Table) -> np.ndarray:
    """Each time in UTC, by its own zone, or else its column's, or else `timezone`."""
    out = stamps.to_numpy("datetime64[ns]", copy=True)
    for own in zones.unique():
        rows = (zones == own).to_numpy()
        named = own or _declared_zone(table)
        zone = named if _is_clear(named) else timezone or named or "UTC"
        hours = _hours(zone)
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
    if _is_clear(declared):
        if timezone and _identity(timezone) != _identity(declared):
            message = f"{table.source} says {declared}, so timezone= does not apply"
            warn(message, ObservationWarning)
        return None
    role = next((role for role in ("timezone", "zones") if role in table.roles), None)
    if role is None or timezone:
        return None
    zones = table.roles[role].map(cell_text).replace(r"^(\d)", r"+\1", regex=True)
    if role == "timezone" or declared:
        return zones.where(zones != "", "local")
    if any(_hours(zone) != 0 for zone in zones.unique() if zone):
        title = table.titles[role]
        warn(
            f"{table.source}: times are taken as UTC, despite the column {title!r}: pass "
            f"columns={{{title!r}: 'timezone'}} if they are local, or else timezone='UTC'",
            ObservationWarning,
        )
    return None


def _identity(zone: str) -> float | str:
    hours = _hours(zone)
    return zone if hours is None else hours


def _is_clear(zone: str) -> bool:
    return _hours(zone) is not None or bool(re.fullmatch(_PLACE, zone))


def _hours(zone: str) -> float | None:
    """The offset of a fixed time zone."""
    match = re.fullmatch(_OFFSET, zone)
    if match is None:
        return _ZONES.get(zone.upper())
    return (int(match[2]) + int(match[3] or 0) / 60) * (-1 if match[1] == "-" else 1)


def _declared_zone(table: Table) -> str:
    """The zone that the time columns' titles or units name, or else the lines above them."""
    for role in ("time", "clock", "hour", "date"):
        title = table.titles.get(role, "")
        for word in (bracket(title)[1], table.units.get(role, "")):
            if _is_clear(word) or re.fullmatch(r"[A-Z]{2,3}[TZ]", word):
                return word
        if re.search("local|lokal|ortszeit", title.lower()):
            return "local"
        if re.search(r"(?<![a-z])(utc|gmt)$", title.lower()):
            return "UTC"
    return table.zone
