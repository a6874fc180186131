"""The roles of columns, by their names."""

import re
from collections.abc import Collection, Mapping

from xda.observations._ancillary import is_flag_name, stem_of
from xda.observations.readers.columns._titles import (
    plain,
)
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
    "error_law": "errorlaw",
    "since": "vondatum begindate startdate validfrom",
    "name": "stationname stationsname name nom",
}
ROLES = {role: names.split() for role, names in _NAMES.items()}
# Short names that are parts of a date only beside the others: a `dd` alone is the wind's direction.
_DATE_PARTS = {"year": "yy yyyy year yr", "month": "mm mo mon month", "day": "dd dy day"}
_CLOCK_PARTS = {"minute": "mm mn mi min", "second": "ss sec second"}
_UNNAMED = ("name", "since", "second", "flagged", "standard_name", "cell_methods", "error_law")
_TARGETS = {role: role for role in ROLES if role not in _UNNAMED}
_TARGETS |= {"lon": "longitude", "lat": "latitude"}
_NEVER_VARIABLES = ("time", "date", "station")  # even where another column has taken the role
_STATUS = re.compile(r"(.*?)(?:status|(?:is)?(valid|validity|ok|good|usable))")
Parts = dict[str, int]  # the position of each role's or variable's column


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
        candidates = [k for spelling in ROLES[role] for k in free if keys[k] == spelling]
        if candidates:
            best = candidates[0]
            _check_single([k for k in candidates if keys[k] == keys[best]], names, source)
            roles[role] = best
    # Short names such as `mm` and `ss` are parts of a time only right after the larger part.
    for before, role in (("hour", "minute"), ("minute", "second")):
        k = roles.get(before, len(keys)) + 1
        if k < len(keys) and k not in taken and keys[k] in _CLOCK_PARTS[role].split():
            roles.setdefault(role, k)
    if {"variable", "value"} <= set(roles):  # a long table
        return roles, variables
    # A wide table may call a variable by one of those names.
    roles = {role: k for role, k in roles.items() if role not in ("variable", "value")}
    if all(target_role(target) for target in columns.values()):
        variables = _remaining(names, keys, roles, observed, source)
    return roles, variables


def _remaining(
    names: list[list[str]], keys: list[str], roles: Parts, observed: Collection[int], source: str
) -> Parts:
    """As variables, the columns that are no labels and describe no other column."""
    titles = [spellings[0] for spellings in names]
    labels = {spelling for role in (*roles, *_NEVER_VARIABLES) for spelling in ROLES[role]}
    companions = companion_columns(titles, roles, {str(k): k for k in observed})
    variables = {}
    for k, title in enumerate(titles):
        if keys[k] and keys[k] not in labels and k not in (*roles.values(), *companions):
            _check_single([j for j, other in enumerate(titles) if other == title], names, source)
            variables[title] = k
    return variables


def _keys(titles: list[str]) -> list[str]:
    """The titles as `ROLES` spells them. That of a time may have its zone anywhere in it."""
    keys = [plain(title) for title in titles]
    for k, title in enumerate(titles):
        zone, rest = zone_in_title(title)
        role = next((role for role in ("time", "date") if plain(rest) in ROLES[role]), None)
        if zone and role:
            key = f"{role}utc" if hours_east(zone) == 0 else f"local{role}"
            unclear = keys[k] not in ROLES[role] or keys.count(keys[k]) > 1
            if unclear and key not in keys:
                keys[k] = key
        elif zone and plain(rest) in (*ROLES["clock"], *ROLES["hour"]) and plain(rest) not in keys:
            keys[k] = plain(rest)
    return keys


def _universal_time(keys: list[str], taken: Collection[int]) -> Parts:
    """The date and the time in UTC, which go before local ones if the table has both."""
    parts = {role: keys.index(f"{role}utc") for role in ("date", "time") if f"{role}utc" in keys}
    return parts if len(parts) == 2 and not set(parts.values()) & set(taken) else {}


def _date_parts(keys: list[str], taken: Collection[int]) -> Parts:
    """The year, month and day, where three columns side by side have their short names."""
    role_of = {name: role for role, names in _DATE_PARTS.items() for name in names.split()}
    for first in range(len(keys) - 2):
        parts = {role_of.get(keys[k], ""): k for k in range(first, first + 3) if k not in taken}
        if set(parts) == set(_DATE_PARTS):
            return parts
    return {}


def flag_columns(titles: list[str], roles: Parts, variables: Parts) -> dict[int, int | None]:
    """The columns named as flags, each with the column that it judges; None for a whole row."""
    keys = [plain(title) for title in titles]
    judged = {}
    for k, title in enumerate(titles):
        if is_flag_name(title) and k not in (*roles.values(), *variables.values()):
            stem = stem_of(stem_of(keys[k]))
            if not stem or (stem in keys and keys.index(stem) not in judged):
                judged[k] = keys.index(stem) if stem else None
    return judged


def status_columns(titles: list[str], roles: Parts) -> dict[int, int | None]:
    """As `flag_columns`, for titles such as `status` or `t_valid`, whose cells must tell more."""
    keys = [plain(title) for title in titles]
    judged: dict[int, int | None] = {}
    for k, key in enumerate(keys):
        match = _STATUS.fullmatch(key)
        if match and k not in roles.values():
            if match[1] in ("", "data", "obs", "qc", "qa", "quality"):
                judged[k] = None
            elif match[1] in keys:
                judged[k] = keys.index(match[1])
    return judged


def unit_columns(titles: list[str], roles: Parts, variables: Parts) -> dict[int, int]:
    """The columns such as `t_units`, each with the column whose units it gives."""
    keys = [plain(title) for title in titles]
    described = {}
    for k, key in enumerate(keys):
        stem = re.sub("^units?|units?$", "", key)
        is_free = k not in (*roles.values(), *variables.values())
        if is_free and stem not in ("", key) and stem in keys:
            described[k] = keys.index(stem)
    return described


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
        position = _locate(wanted, names, source)
        role = target_role(target)
        if position is not None:
            if target in variables or role in roles:
                raise ValueError(f"{source}: columns= takes {target!r} from two columns")
            if role:
                roles[role] = position
            else:
                variables[target] = position
    return roles, variables


def _locate(wanted: str, names: list[list[str]], source: str) -> int | None:
    """The column called `wanted`: exactly, else in any case, else by its plain spelling."""
    for spell in (str.strip, lambda name: name.strip().lower(), plain):
        matches = [
            k
            for k, spellings in enumerate(names)
            if spell(wanted) in map(spell, filter(None, spellings))
        ]
        if matches:
            _check_single(matches, names, source)
            return matches[0]
    return None


def _check_single(positions: Collection[int], names: list[list[str]], source: str) -> None:
    if len(positions) > 1:
        alike = " and ".join(f"{names[k][0]!r} (column {k + 1})" for k in positions)
        raise ValueError(f"{source}: cannot tell {alike} apart: rename one, or name it in columns=")
