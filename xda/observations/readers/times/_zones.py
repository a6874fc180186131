"""Time zones, as cells and titles name them."""

import re
import zoneinfo
from functools import cache

import numpy as np
import pandas as pd

# Abbreviations with one meaning, in hours east of Greenwich.
_ZONES = {"Z": 0, "UTC": 0, "UT": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"AKST": -9, "AKDT": -8, "HST": -10, "KST": 9, "HKT": 8, "AWST": 8}
# So are these, but as a title alone each may well be something else, as CAT is a category.
_RARER = {"SAST": 2, "CAT": 2, "WAT": 1, "EAT": 3, "MSK": 3, "PKT": 5, "NPT": 5.75, "ICT": 7}
_RARER |= {"WIB": 7, "WITA": 8, "SGT": 8, "PHT": 8, "ACST": 9.5, "ACDT": 10.5, "BRT": -3}
_SPELLED = {  # without the word "time"
    "UTC": "coordinated universal|universal( coordinated)?|greenwich( mean)?|zulu",
    "EST": "eastern standard",
    "EDT": "eastern daylight",
    "MST": "mountain standard",
    "MDT": "mountain daylight",
    "PST": "pacific standard",
    "PDT": "pacific daylight",
    "AKST": "alaskan? standard",
    "AKDT": "alaskan? daylight",
    "HST": "hawaii(an)? standard",
    "CET": "central european standard",
    "CEST": "central european summer",
    "JST": "japan standard",
    "KST": "korean? standard",
    "SAST": "south african? standard",
    "MSK": "moscow standard",
    "AEST": "australian eastern standard",
    "AEDT": "australian eastern daylight",
    "AWST": "australian western standard",
    "NZST": "new zealand standard",
    "NZDT": "new zealand daylight",
}
_REGIONAL = re.compile(
    r"\b(eastern|western|mountain|pacific|atlantic|alaskan?|hawaii(an)?|european|daylight"
    r"|(standard|summer|winter|solar) time|(sommer|winter|normal)zeit)\b"
)
_ALSO_PLACES = "central|standard|summer|winter|solar|beijing|china|india|korea|uk|british|[cemp]t"
# Capitals in a time's brackets that tell how it is written, or which moment is meant.
_NO_ZONE = re.compile(
    r"[YMDHSJAT]+|ISO|RFC|UNIX|DOY|GPS|TAI|SECS?|MINS?|HRS|HOUR|DAYS?|YEAR|DATE|TIME|TEXT|END|STOP"
    r"|MID|FROM|OBS|RAW|AVG|MEAN|DEC|NUM|INT|STR|HHMI|AMPM"
)
_UNCLEAR = "CST", "CDT", "IST", "BST", "AST", "ADT", "LST", "LDT", "LT"  # several, or just local
_OFFSET = r"(?:UTC|GMT)?\s*([-+−])\s*(\d{1,2}(?:\.\d\d?)?):?(\d\d)?"
_FARTHEST = 14  # hours from Greenwich
_PLACE = r"(?:Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian"
_PLACE += r"|Pacific|US)/[\w/+-]+"
ABBREVIATION = "|".join([*_RARER, "UTC", "[A-Z]{1,3}[TZ]"])  # a pattern; it need not be known
_SUFFIX = re.compile(
    rf"(.*(?:\d:\d\d(?:[.,]\d+)?|T\d{{2,6}})(?:\s*[AP]M)?)\s*({_OFFSET})"
    rf"|(.*\d(?:\s*[AP]M)?)\s*[(\[]?(Z|{ABBREVIATION}|{_PLACE})[)\]]?"
)
# What that pattern would find in most cells: by their ending, the length of the zone.
_USUAL_TIME = r"[-./\d]+[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
_USUAL_ENDINGS = {"": 0, "Z": 1, r"[-+]\d\d:\d\d": 6}
_NAMES = "|".join(name for name in (*_ZONES, *_UNCLEAR) if len(name) > 1)
_IN_TITLE = re.compile(  # in lower case, only an underscore tells "est" from a word
    rf"(?<![A-Za-z])(?:(?i:utc|gmt)(?:\s*[-+−]\s*\d\d?(?::?\d\d|\.\d\d?)?)?|[-+−]\d\d:\d\d"
    rf"|{_PLACE}|{_NAMES}|(?<=_)(?i:{_NAMES})|(?i:{_NAMES})(?=_))(?![A-Za-z\d])"
)


def split_zones(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Times without the zones that they end in, and those zones."""
    bare = text
    zones = pd.Series("", text.index, dtype=text.dtype)
    rest = np.ones(len(text), bool)
    for ending, length in _USUAL_ENDINGS.items():
        rows = rest & text.str.fullmatch(_USUAL_TIME + ending).to_numpy(bool)
        if length and rows.any():
            bare = text.str[:-length].where(rows, bare)
            zones = text.str[-length:].where(rows, zones)
        rest &= ~rows
        if not rest.any():
            return bare, zones
    split = map(split_zone, text[rest].tolist())
    parts = pd.DataFrame(split, text.index[rest], ["bare", "zone"]).astype(text.dtype)
    return bare.mask(rest, parts["bare"]), zones.mask(rest, parts["zone"])


def split_zone(cell: str) -> tuple[str, str]:
    """A time without the zone that it ends in, and that zone if any."""
    match = _SUFFIX.fullmatch(cell)
    if match is None:
        return cell, ""
    return match[1] or match[6], match[2] or match[7]


def zone_in_title(title: str) -> tuple[str, str]:
    """The zone in a title such as "Date Time, GMT-08:00" or "UTC_DATE", and the rest of it."""
    match = _IN_TITLE.search(title)
    if match is None:
        return "", title
    zone = match[0] if "/" in match[0] else match[0].upper()
    return zone, title[: match.start()] + title[match.end() :]


def zone_in_words(title: str, note: str) -> str:
    """The zone that a time's title, or the `note` in its brackets, spells out or hints at.

    One with a single meaning comes as its abbreviation, and any other as it was written.
    """
    for text in filter(None, (note, title)):
        words = " ".join(re.findall("[a-z]+", text.lower()))
        bare = re.sub(r"\b(date|time|datetime|timestamp|hour|in|savings?)\b", "", words)
        bare = " ".join(bare.split())
        for zone, spelled in _SPELLED.items():
            if re.fullmatch(spelled, bare):
                return zone
        if bare.upper() in _RARER and (bare.upper() in text or bare != "cat"):
            return bare.upper()
        if _REGIONAL.search(words):
            return text
        if text == note and (
            re.fullmatch(_ALSO_PLACES, bare)
            or bare.upper() in _UNCLEAR
            or (re.fullmatch("[A-Z]{3,4}", note) and not _NO_ZONE.fullmatch(note))
            or (len(bare) > 3 and bare in _places())
        ):
            return note
    return ""


@cache
def _places() -> frozenset[str]:
    """The cities and countries that zones are named after, in lower case."""
    names = zoneinfo.available_timezones()
    places = frozenset(name.rpartition("/")[2].replace("_", " ").lower() for name in names)
    return places - {"center", "midway", "general"}  # more likely said of an interval


def hours_east(zone: str) -> float | None:
    """The offset of a fixed time zone."""
    match = re.fullmatch(_OFFSET, zone if not zone[:1].isdigit() else f"+{zone}")
    if match is None:
        return _ZONES.get(zone.upper(), _RARER.get(zone.upper()))
    hours = float(match[2]) + int(match[3] or 0) / 60
    if hours > _FARTHEST:
        return None
    return hours if match[1] == "+" else -hours


def is_clear(zone: str) -> bool:
    """Whether a zone has just one meaning."""
    return hours_east(zone) is not None or bool(re.fullmatch(_PLACE, zone))
