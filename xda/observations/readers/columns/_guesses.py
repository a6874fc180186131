"""Roles that a column's cells give away, where its name does not."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from xda import cf
from xda.observations.readers.columns._roles import Parts, target_role
from xda.observations.readers.columns._titles import plain
from xda.observations.readers.times._cells import cell_text
from xda.observations.readers.times._zones import split_zone, zone_in_title

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    r"\d{4}([-./])\d\d?\1\d\d?(?!\d).*"
    rf"|\d\d?([-./ ])(\d\d?|({_MONTH})[a-z]*)\2(\d{{4}}|\d\d)(?!\d).*"
    r"|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[T_ ]?[0-2]\d(:?\d\d){0,2}Z?",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(
    r"([01]?\d|2[0-4])([:h]?[0-5]\d){0,2}\s*([AP]M|Z|UTC)?|[0-5]\d", re.IGNORECASE
)
_WITH_TIME_OF_DAY = re.compile(r":|\d{10}|\d[T_ ]\d\d?(\d\d)?Z?$")
_OF_THE_STATION = re.compile(
    "open|clos|install|found|since|until|calib|servic|updat|modif|^start|^begin|^end|^bis"
)
_OF_THE_MESSAGE = re.compile("sent|receiv|creat|issu|process|export|ingest|sunrise|sunset")
_ALSO_QUANTITIES = "LST", "LT", "WET", "WEST"  # as the land's surface temperature is
_HOUR_WORDS = re.compile("hour|time|zeit|heure|hora|^ora|uur|tid|klo|godz|termin|cycle|срок|utc")
_OTHER_HOURS = re.compile(r"sun|max|(?<!ter)min|peak|gust|dur|lead|hours|hourly|zone|offset|\d")
_PRESSURE = re.compile(r"(air)?(p|pres|press|pressure|pression|druck)(hpa|mb|pa)?")
# A duration with its units, or one of the numbers of hours that stations sum over.
_PERIOD = re.compile(
    r"(PT?)?[\d.]+ ?(h|hr|hours?|min|d|days?)( [\d:]+)?|-?(1|3|6|12|24)(\.0*)?", re.I
)
_STANDARD_LEVELS = (1000, 925, 850, 700, 600, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30, 20, 10)
_MOSTLY_DATES = 0.9  # the share of a column's cells, by judgement
_MOSTLY_STANDARD = 0.7  # likewise
_ALOFT = 450  # hPa, above any ground station
_GROUND = 500  # hPa, at the highest ground station
_LEAST_PA = 2000  # larger pressures are in Pa


def guess_roles(
    titles: list[str],
    samples: Iterable[Iterable[object]],
    roles: Parts,
    variables: Parts,
    columns: Mapping[str, str],
) -> dict[str, list[str]]:
    """Add to `roles` a missing time, clock, level or period, if one column looks like it.

    Returns the titles of the columns that do, by role. Unless `columns` names the variables, a
    pressure stays one of them: only the state can tell whether it is a level.
    """
    cells = [[text for text in map(cell_text, sample) if text] for sample in samples]
    guessed_time = "time" in roles and "time" not in columns.values()
    if guessed_time and _holds_verdicts(titles[roles["time"]], cells[roles["time"]]):
        del roles["time"]
    chosen = not all(map(target_role, columns.values()))
    taken = {*roles.values(), *(variables.values() if chosen else ())}
    free = [k for k in range(len(titles)) if k not in taken]
    candidates = _when(titles, cells, roles, free)
    if chosen and "level" not in roles:
        candidates["level"] = [k for k in free if _holds_levels(titles[k], cells[k])]
    if "period" not in roles:
        candidates["period"] = [k for k in free if _holds_periods(titles[k], cells[k])]
    for role, positions in candidates.items():
        if len(positions) == 1:
            roles[role] = positions[0]
            variables.pop(titles[positions[0]], None)
    return {
        role: [titles[k] for k in positions] for role, positions in candidates.items() if positions
    }


def _holds_verdicts(title: str, cells: list[str]) -> bool:
    """Whether a column called `valid` says if its row is, and not when."""
    if plain(title) != "valid" or not cells:
        return False
    return set(cells) <= {"0", "1"} or not any(re.search(r"\d", cell) for cell in cells)


def _when(
    titles: Sequence[str], cells: list[list[str]], roles: Mapping[str, int], free: list[int]
) -> dict[str, list[int]]:
    """The columns that could hold the time, or the time of day that the dates lack."""

    def has_clock(k: int) -> bool:
        return any(_WITH_TIME_OF_DAY.search(cell) for cell in cells[k])

    def has_zone(k: int) -> bool:
        return has_clock(k) and all(split_zone(cell)[1] for cell in cells[k])

    candidates = {}
    dates = [k for k in free if _holds_times(titles[k], cells[k])]
    known = [roles[role] for role in ("time", "date", "year") if role in roles]
    if not known:
        known = dates
        candidates["time"] = dates
    elif not any(zone_in_title(titles[k])[0] or has_zone(k) for k in known):
        # A stamp that states its zone says more than the local date and time beside it.
        zoned = [k for k in dates if has_zone(k) and not _OF_THE_MESSAGE.search(plain(titles[k]))]
        if zoned and not ("time" in roles and _holds_times("", cells[roles["time"]])):
            return {"time": zoned}
    if not known or {"clock", "hour"} & set(roles) or len(known) > 1 or has_clock(known[0]):
        return candidates
    if "time" in roles and not _holds_times("", cells[roles["time"]]):  # plain numbers
        return candidates
    whole = [k for k in dates if has_clock(k)]
    if "time" not in roles and whole:
        return {"time": whole}
    return candidates | {"clock": [k for k in free if _holds_clocks(titles[k], cells[k])]}


def _holds_clocks(title: str, cells: list[str]) -> bool:
    clocks = cells and all(_TIME_OF_DAY.fullmatch(split_zone(cell)[0]) for cell in cells)
    zone, rest = zone_in_title(title)
    if not clocks or _OTHER_HOURS.search(plain(rest)):
        return False
    if zone and not plain(rest):  # titled by its zone alone
        return zone not in _ALSO_QUANTITIES or any(":" in cell for cell in cells)
    return bool(_HOUR_WORDS.search(plain(title))) or all(":" in cell for cell in cells)


def _holds_times(title: str, cells: list[str]) -> bool:
    dates = sum(bool(_DATE.fullmatch(cell)) for cell in cells)
    return dates > _MOSTLY_DATES * len(cells) and not _OF_THE_STATION.search(plain(title))


def _holds_periods(title: str, cells: list[str]) -> bool:
    return plain(title) == "period" and bool(cells) and all(map(_PERIOD.fullmatch, cells))


def _holds_levels(title: str, cells: list[str]) -> bool:
    """Pressures that are mostly standard levels, or that reach higher than any ground station."""
    if not _PRESSURE.fullmatch(plain(title)):
        return False
    numbers = pd.to_numeric(pd.Series([c.replace(",", ".") for c in cells]), errors="coerce")
    hpa = numbers[numbers > 0].to_numpy(float)
    if hpa.size and np.median(hpa) > _LEAST_PA:
        hpa = hpa / 100
    if not hpa.size or np.median(hpa) > cf.HIGHEST_HPA:
        return False
    standard = hpa[np.isin(hpa, _STANDARD_LEVELS)]
    if len(standard) > _MOSTLY_STANDARD * len(hpa) and standard.min() < 1000:
        return True
    return bool(np.quantile(hpa, 0.1) < _ALOFT and hpa.max() > _GROUND)
