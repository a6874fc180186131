"""Which column of a table plays which part."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from xda.observations._ancillary import Flag, by_status, is_flag_name, stem_of
from xda.observations.readers.times._zones import hours_east, zone_in_title

# The parts that a column can play, each with its names as `plain` spells them, best first.
_NAMES = {
    "time": """validtime datetime timeutc datetimeutc obstime observationtime time timestamp
        valid messdatum zeitstempel dateheure dateandtime unixtime epoch datestring utc
        localtime timelocal yyyymmddhh yyyymmddhhmm""",
    "date": "date datum dateutc obsdate fecha data localdate yyyymmdd",
    "clock": "uhrzeit zeit heure hora timeofday hhmm clock",
    "year": "year yyyy yr jahr annee",
    "month": "month mo monat mois",
    "day": "day dy tag jour",
    "hour": "hour hh hh24 hr stunde",
    "minute": "minute",
    "second": "",
    "dayofyear": "doy dayofyear jday julianday yday",
    "timezone": "timezone tz tzcd zeitzone utcoffset gmtoffset tzoffset tzname fuseauhoraire",
    "station": """station stationid stationsid stid staid stn stnid numersta numposte wmo wmoid
        wigosid icao siteid siteno site stationnumber stationcode callsign id stationsnummer
        climateid poste estacion estacao stazione""",
    "longitude": "longitude lon long lng londeg geolaenge geogrlaenge laenge lange longitud",
    "latitude": "latitude lat latdeg geobreite geogrbreite breite latitud",
    "level": "level lev plev pressurelevel isobaricinhpa depth seawaterpressure",
    "elevation": "elevation elev altitude alt alti stationshoehe stationheight",
    "period": "",  # by its cells, as waves have one too
    "variable": "variable parameter element varname var param",
    "value": "value val wert valeur obsvalue",
    "units": "units unit einheit unite",
    "error": "error obserror observationerror",
    "flag": "",  # see `flag_columns`
    "flagged": "flagged",
    "level_kind": "levelkind",
    "level_units": "levelunits",
    "standard_name": "standardname",
    "cell_methods": "cellmethods",
    "since": "vondatum begindate startdate validfrom",
    "name": "stationname stationsname name nom",
}
ROLES = {role: names.split() for role, names in _NAMES.items()}
# Short names that are parts of a date only beside the others: a `dd` alone is the wind's direction.
_DATE_PARTS = {"year": "yy yyyy year yr", "month": "mm mo mon month", "day": "dd dy day"}
_CLOCK_PARTS = {"minute": "mm mn mi min", "second": "ss sec second"}
_UNNAMED = ("name", "since", "second", "flagged", "standard_name", "cell_methods")
_TARGETS = {role: role for role in ROLES if role not in _UNNAMED}
_TARGETS |= {"lon": "longitude", "lat": "latitude"}
_NEVER_VARIABLES = ("time", "date", "station")  # even where another column has taken the role
_STATUS = re.compile(r"(.*?)(?:status|(?:is)?(valid|validity|ok|good|usable))")
# Units by the last word of a title, under a pattern of the rest. FLUXNET's TA_F is gap-filled.
_SUFFIXES = {
    r"temp|dew_?p|^(t2m|d2m|sst|tmax|tmin|tavg|tair)$": {
        "f": "degF",
        "fahrenheit": "degF",
        "c": "degC",
        "celsius": "degC",
        "k": "K",
        "kelvin": "K",
    },
    r"wind|speed|spd|gust": dict.fromkeys(["kt", "kts", "kn", "knot", "knots"], "kt")
    | {"mph": "mph", "kmh": "km/h", "kph": "km/h", "ms": "m/s", "mps": "m/s"},
    r"pres|baro|altim|slp|^msl$": {
        "hpa": "hPa",
        "mb": "hPa",
        "mbar": "hPa",
        "pa": "Pa",
        "kpa": "kPa",
        "inhg": "inHg",
    },
    r"rain|precip|prcp|snow": {"mm": "mm", "cm": "cm"}
    | dict.fromkeys(["in", "inch", "inches"], "inch"),
}
_OTHER_UNITS = re.compile(r"tenth|x10|(?<![a-z])rate|rainrate|intens|diff|anom|tend|_per$")
Parts = dict[str, int]  # the position of each role's or variable's column
_BRACKETS = re.compile(r"(?<!\s)\s*[(\[（]([^()\[\]（）]*)[)\]）]\s*$")


def plain(name: Any) -> str:
    """A name without case, accents, punctuation or a closing bracket."""
    text = unicodedata.normalize("NFKD", bracket(str(name))[0]).lower()
    return re.sub(r"[\W_]", "", "".join(c for c in text if not unicodedata.combining(c)))


def bracket(name: str) -> tuple[str, str]:
    """A name such as "t [K]" as its stem and what is in brackets."""
    match = _BRACKETS.search(name)
    return (name[: match.start()], match[1].strip()) if match and match.start() else (name, "")


def suffix_units(title: str) -> str | None:
    """The units that a title such as "wind_speed_kt" ends in, if they suit the rest of it."""
    match = re.fullmatch(r"(.+?)[_ ](?:deg_?|°)?([a-z]+|k?m[_/][sh])", title.strip().lower())
    if match is None or _OTHER_UNITS.search(match[1]):
        return None
    suffix = re.sub("[_/]", "", match[2])
    suited = (units for subject, units in _SUFFIXES.items() if re.search(subject, match[1]))
    return next((units[suffix] for units in suited if suffix in units), None)


def with_factor(units: str) -> tuple[float, str]:
    """Units such as "10s deg" or "0.1 mm" as a factor and plain units."""
    match = re.fullmatch(r"(10'?s|tens|tenths|1/10|0[.,]1|0[.,]01)(?: of)? +(\D.*)", units.strip())
    if match is None:
        return 1.0, units
    return 10 if match[1] in ("10s", "10's", "tens") else 0.01 if "01" in match[1] else 0.1, match[
        2
    ]


def target_role(name: str) -> str | None:
    """The role that a target of `columns=` stands for."""
    return _TARGETS.get(name)


def assign_columns(
    names: list[list[str]],
    columns: Mapping[str, str],
    source: str,
    preset: Parts | None = None,
    observed: Collection[int] = (),
) -> tuple[Parts, Parts]:
    """The position of each role and of each variable, among columns with one or more names each.

    If `columns` names any variable, it alone says which are read. `preset` roles are known already,
    and the `observed` columns are variables whatever they are called.
    """
    roles, variables = _asked_for(names, columns, source)
    taken = {*roles.values(), *variables.values()}
    roles = {role: k for role, k in (preset or {}).items() if k not in taken} | roles
    keys = _keys([spellings[0] for spellings in names])
    keys = [f"#{k}" if k in observed else key for k, key in enumerate(keys)]
    roles = _date_parts(keys, taken) | _universal_time(keys, taken) | roles
    for role in [role for role in ROLES if role not in roles]:
        free = [k for k in range(len(keys)) if k not in (*roles.values(), *variables.values())]
        found = [k for spelling in ROLES[role] for k in free if keys[k] == spelling]
        if found:
            _check_single([k for k in found if keys[k] == keys[found[0]]], names, source)
            roles[role] = found[0]
    for before, role in (("hour", "minute"), ("minute", "second")):
        k = roles.get(before, len(keys)) + 1
        if k < len(keys) and k not in taken and keys[k] in _CLOCK_PARTS[role].split():
            roles.setdefault(role, k)
    if {"variable", "value"} <= set(roles):  # a long table
        return roles, variables
    # A wide table may call a variable by one of those names.
    roles = {role: k for role, k in roles.items() if role not in ("variable", "value")}
    if all(target_role(target) for target in columns.values()):
        labels = {spelling for role in (*roles, *_NEVER_VARIABLES) for spelling in ROLES[role]}
        known = {str(k): k for k in observed}
        companions = companion_columns([spellings[0] for spellings in names], roles, known)
        for k, (title, *_) in enumerate(names):
            if keys[k] and keys[k] not in labels and k not in (*roles.values(), *companions):
                _check_single(
                    [j for j, spellings in enumerate(names) if spellings[0] == title], names, source
                )
                variables[title] = k
    return roles, variables


def _keys(titles: list[str]) -> list[str]:
    """The titles as `ROLES` spells them. That of a time may have its zone anywhere in it."""
    keys = [plain(title) for title in titles]
    for k, title in enumerate(titles):
        zone, rest = zone_in_title(title)
        role = next((role for role in ("time", "date") if plain(rest) in ROLES[role]), None)
        if zone and role:
            key = f"{role}utc" if hours_east(zone) == 0 else f"local{role}"
            if keys[k] not in ROLES[role] or keys.count(keys[k]) > 1:
                keys[k] = keys[k] if key in keys else key
        elif zone and plain(rest) in (*ROLES["clock"], *ROLES["hour"]) and plain(rest) not in keys:
            keys[k] = plain(rest)
    return keys


def _universal_time(keys: list[str], taken: Collection[int]) -> Parts:
    """The date and the time in UTC, which go before local ones if the table has both."""
    found = {role: keys.index(f"{role}utc") for role in ("date", "time") if f"{role}utc" in keys}
    return found if len(found) == 2 and not set(found.values()) & set(taken) else {}


def _date_parts(keys: list[str], taken: Collection[int]) -> Parts:
    """The year, month and day, where three columns side by side have their short names."""
    role_of = {name: role for role, names in _DATE_PARTS.items() for name in names.split()}
    for first in range(len(keys) - 2):
        found = {role_of.get(keys[k], ""): k for k in range(first, first + 3) if k not in taken}
        if set(found) == set(_DATE_PARTS):
            return found
    return {}


def flag_columns(titles: list[str], roles: Parts, variables: Parts) -> dict[int, int | None]:
    """The columns named as flags, each with the column that it judges; None for a whole row."""
    keys, found = [plain(title) for title in titles], {}
    for k, title in enumerate(titles):
        if is_flag_name(title) and k not in (*roles.values(), *variables.values()):
            stem = stem_of(stem_of(keys[k]))
            if not stem or (stem in keys and keys.index(stem) not in found):
                found[k] = keys.index(stem) if stem else None
    return found


def status_columns(titles: list[str], roles: Parts) -> dict[int, int | None]:
    """As `flag_columns`, for titles such as `status` or `t_valid`, whose cells must tell more."""
    keys = [plain(title) for title in titles]
    found: dict[int, int | None] = {}
    for k, key in enumerate(keys):
        match = _STATUS.fullmatch(key)
        if match and k not in roles.values():
            if match[1] in ("", "data", "obs", "qc", "qa", "quality"):
                found[k] = None
            elif match[1] in keys:
                found[k] = keys.index(match[1])
    return found


def unit_columns(titles: list[str], roles: Parts, variables: Parts) -> dict[int, int]:
    """The columns such as `t_units`, each with the column whose units it gives."""
    keys, found = [plain(title) for title in titles], {}
    for k, key in enumerate(keys):
        stem = re.sub("^units?|units?$", "", key)
        if "" != stem != key and stem in keys and k not in (*roles.values(), *variables.values()):
            found[k] = keys.index(stem)
    return found


def companion_columns(titles: list[str], roles: Parts, variables: Parts) -> set[int]:
    """The columns that describe others: their flags and their units."""
    return {*flag_columns(titles, roles, variables), *unit_columns(titles, roles, variables)}


def _asked_for(
    names: list[list[str]], columns: Mapping[str, str], source: str
) -> tuple[Parts, Parts]:
    """The roles and the variables that `columns` names."""
    roles: dict[str, int] = {}
    variables: dict[str, int] = {}
    for wanted, target in columns.items():
        position, role = _locate(wanted, names, source), target_role(target)
        if position is not None:
            if target in variables or role in roles:
                raise ValueError(f"{source}: columns= takes {target!r} from two columns")
            (roles if role else variables)[role or target] = position
    return roles, variables


def _locate(wanted: str, names: list[list[str]], source: str) -> int | None:
    """The column called `wanted`: exactly, else in any case, else by its plain spelling."""
    for spell in (str.strip, lambda name: name.strip().lower(), plain):
        found = [
            k
            for k, spellings in enumerate(names)
            if spell(wanted) in map(spell, filter(None, spellings))
        ]
        if found:
            _check_single(found, names, source)
            return found[0]
    return None


def _check_single(found: Collection[int], names: list[list[str]], source: str) -> None:
    if len(found) > 1:
        alike = " and ".join(f"{names[k][0]!r} (column {k + 1})" for k in found)
        raise ValueError(f"{source}: cannot tell {alike} apart: rename one, or name it in columns=")


def _are_numbers(cells: pd.Series) -> bool:
    return any(str(cell)[-1:].isdigit() for cell in cells.iloc[:1]) or cells.dtype.kind in "fiu"


@dataclass(eq=False)
class Table:
    """Columns by their part: `roles` for labels, `variables` for what was observed.

    The index holds line numbers. `titles` are the roles' own column names, and `units` are by role
    or variable. `originals` are the variables' own column names. `flags` are by variable, or under
    None for whole rows. `zone` is what the lines above the header say of the times.
    """

    source: str
    header: list[str]
    roles: pd.DataFrame
    variables: pd.DataFrame
    titles: dict[str, str]
    units: dict[str, str] = field(default_factory=dict)
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    guesses: dict[str, list[str]] = field(default_factory=dict)  # see `guess_roles`
    separator: str | None = None
    sample: list[str] = field(default_factory=list)  # cells of any column, to tell the decimal mark
    originals: dict[str, str] = field(default_factory=dict)
    flags: dict[str | None, list[Flag]] = field(default_factory=dict)
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    unit_cells: dict[str, pd.Series] = field(default_factory=dict)  # see `unit_columns`
    zone: str = ""
    exact: bool = False  # see `Reader`

    @classmethod
    def of(
        cls, source: str, header: list[str], cells: Any, roles: Parts, variables: Parts, **more: Any
    ) -> Self:
        """The table of `cells`, whose columns are labelled by their positions in `header`."""
        both = [{name: cells[k] for name, k in chosen.items()} for chosen in (roles, variables)]
        labels, values = (pd.DataFrame(columns, cells.index) for columns in both)
        titles = {role: header[k] for role, k in roles.items()}
        table = cls(source, header, labels, values, titles, **more)
        table.originals = {name: header[k] for name, k in variables.items()}
        judged = {k: name for name, k in variables.items()} | {None: None, roles.get("value"): None}
        for k, of in flag_columns(header, roles, variables).items():
            if of in judged and k in cells:
                flag = Flag(header[k], cells[k].to_numpy(object))
                table.flags.setdefault(judged[of], []).append(flag)
        for k, of in status_columns(header, roles).items():
            if of in judged and k in cells and not (k in judged and _are_numbers(cells[k])):
                affirms = not plain(header[k]).endswith("status")
                if (bad := by_status(cells[k].to_numpy(object), affirms)) is not None:
                    table.flags.setdefault(judged[of], []).append(Flag(header[k], bad, bad))
        for k, of in unit_columns(header, roles, variables).items():
            if judged.get(of) and k in cells:
                table.unit_cells[str(judged[of])] = cells[k]
        for name, title in table.originals.items() if "units" not in roles else ():
            if name not in table.unit_cells and (units := suffix_units(title)):
                table.units.setdefault(name, units)
        return table

    def where(self, line: Any) -> str:
        """A row, for a message."""
        return f"{self.source}, {'line' if self.separator else 'row'} {line}"
