"""What a column's title says: its plain spelling, and any units."""

import re
import unicodedata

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
_BRACKETS = re.compile(r"(?<!\s)\s*[(\[（]([^()\[\]（）]*)[)\]）]\s*$")


def plain(name: object) -> str:
    """A name without case, accents, punctuation or a closing bracket."""
    text = unicodedata.normalize("NFKD", bracket(str(name))[0]).lower()
    return re.sub(r"[\W_]", "", "".join(c for c in text if not unicodedata.combining(c)))


def bracket(name: str) -> tuple[str, str]:
    """A name such as "t [K]" as its stem and what is in brackets."""
    match = _BRACKETS.search(name)
    if match is None or match.start() == 0:
        return name, ""
    return name[: match.start()], match[1].strip()


def suffix_units(title: str) -> str | None:
    """The units that a title such as "wind_speed_kt" ends in, if they suit the rest of it."""
    match = re.fullmatch(r"(.+?)[_ ](?:deg_?|°)?([a-z]+|k?m[_/][sh])", title.strip().lower())
    if match is None or _OTHER_UNITS.search(match[1]):
        return None
    suffix = re.sub("[_/]", "", match[2])
    suited = (units for subject, units in _SUFFIXES.items() if re.search(subject, match[1]))
    return next((units[suffix] for units in suited if suffix in units), None)


_FACTORS = {"10s": 10, "10's": 10, "tens": 10, "tenths": 0.1, "1/10": 0.1, "0.1": 0.1, "0.01": 0.01}


def with_factor(units: str) -> tuple[float, str]:
    """Units such as "10s deg" or "0.1 mm" as a factor and plain units."""
    match = re.fullmatch(r"(\S+)(?: of)? +(\D.*)", units.strip())
    factor = _FACTORS.get(match[1].replace(",", ".")) if match else None
    if match is None or factor is None:
        return 1.0, units
    return factor, match[2]
