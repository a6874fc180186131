"""Units as meteorologists write them, on a pint registry of our own."""

import re
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xda.cf._forms import Numeric

# Whole spellings, in lower case and without spaces or underscores, that pint refuses or misreads.
_DEGREE = r"(°|º|deg\.?|degrees?|grad|degrés?)?"
_SPELLINGS = {
    _DEGREE + r"(k|kelvins?)": "kelvin",
    _DEGREE + r"(c|celsius|centigrade)|℃": "degC",
    _DEGREE + r"(f|fahrenheit)": "degF",
    r"mb|mbars?|millibars?|hpa|hectopascals?": "hPa",
    r"pa|pascals?": "Pa",
    r"inhg|inches(of)?(hg|mercury)": "inHg",
    r"gpm|geopotentialmet(er|re)s?|met(er|re)s?|mofwaterequivalent": "m",
    r"gpdam|gpdm|dam": "decameter",
    r"kts?|kn|knots?": "knot",
    r"km/hr?|kmh|kph": "km/hour",
    r"mps": "m/s",
    r"#?kg\(-1\)|#kg-1|#/kg": "1/kg",
    r"nmi": "nautical_mile",
    r"dbars?|decibars?": "dbar",
    r"ppmv?|1\.?0*e-0*6|0\.000001": "ppm",
    r"ppbv?|1\.?0*e-0*9": "ppb",
    r"psu|pss(-?78)?|1\.?0*e-0*3|0\.001|practicalsalinity(units?)?": "psu",
    r"%|percent|pct": "percent",
    r"1|\(0-1\)|0-1|fraction|unitless|dimensionless|numeric|~": "dimensionless",
    r"°|grad|deg(rees?)?(true|t|north|east|n|e)?": "degree",
}
_IN_PRODUCTS = {"mb": "hPa", "C": "K", "F": "degR", "kt": "knot", "kts": "knot", "gpm": "m"}
# Two symbols without a space, as in "ms-1" or "Wm-2": nobody means a rate per millisecond.
_JOINED = r"\b(m|cm|mm|km|W|kg|g|J|N|K|Pa|mol)(s|m|kg|h|hr|d|day)(?=(\*\*|\^)?\(?-\d)"
_SALINITY = re.compile(r"1|ppt|‰|g/kg|g kg(\*\*|\^)?-1|1\.?0*e-0*3|0\.001", re.IGNORECASE)
DIFFERENCE = "temperature: difference"  # CF's `units_metadata` of what takes no offset
GRAVITY = 9.80665  # m² s⁻² in one geopotential metre
_WATER = 1000.0  # kg m⁻³
DRY_AIR = 287.05  # its gas constant, in J kg⁻¹ K⁻¹
_GEOPOTENTIAL_HEIGHT = re.compile(r"gp(m|dm|dam)|geopotential[\s_]*met(er|re)s?", re.IGNORECASE)
_HUGE_POWER = re.compile(r"(\*\*|\^)[-+( ]*\d+[) ]*(\*\*|\^)|\d{4}")  # pint would never finish
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("ppb = 1e-9")
    registry.define("psu = 1e-3")
    return registry


@cache
def _parse(units: str) -> Any:
    """The pint unit that `units` spells, or None."""
    squeezed = re.sub(r"[\s_]", "", units).lower()
    text = next((v for k, v in _SPELLINGS.items() if re.fullmatch(k, squeezed)), None)
    if text is None:  # UDUNITS powers and products: "m s-1", "W/m2", "kg.m-2"
        text = re.sub(_JOINED, r"\1 \2", units.strip())
        text = re.sub(r"(?<=[a-z]-\d)(?=[A-Za-z])", " ", text)
        text = re.sub(r"\b(mb|C|F|kts?|gpm)(?![A-Za-z])", lambda word: _IN_PRODUCTS[word[0]], text)
        text = re.sub(r"(?<=[A-Za-z])(?<!\d[eE])([-+]?\d+)", r"**\1", text)
        text = re.sub(r"(?<=\w)\.(?=[A-Za-z])", " ", text)
        if _HUGE_POWER.search(text):
            return None
    try:
        return _registry().parse_units(text)
    except Exception:  # pint's parser raises many unrelated types
        return None


def known(units: str) -> bool:
    """Whether `units` can be converted at all."""
    return bool(units.strip()) and _parse(units) is not None


def compatible(a: str | None, b: str | None) -> bool:
    """Whether both units are known and measure the same kind of thing."""
    if not (a and b and known(a) and known(b)):
        return False
    return bool(_parse(a).dimensionality == _parse(b).dimensionality)


def convertible(a: str | None, b: str | None) -> bool:
    """Whether both units are `compatible`, or are a depth and a mass of water."""
    return compatible(a, b) or water_scale(a, b) is not None


def conversion(source: str | None, target: str | None, what: str) -> tuple[float, float]:
    """Scale and offset with `target value = scale * source value + offset`.

    Missing or identical units need no conversion.
    """
    if not source or not target or source.strip() == target.strip():
        return 1.0, 0.0
    for units in (source, target):
        if not known(units):
            raise ValueError(
                f"cannot convert {what} from {source!r} to {target!r}: {units!r} is not a known "
                "unit; set another spelling with units= or the `units` attribute"
            )
    if {source.strip().lower(), target.strip().lower()} in ({"psu", "1"}, {"pss-78", "1"}):
        return 1.0, 0.0  # practical salinity is 35 in both
    if not compatible(source, target):
        return water_scale(source, target) or _through_gravity(source, target, what), 0.0
    registry = _registry()
    source_unit = _parse(source)
    target_unit = _parse(target)
    scale = registry.get_root_units(source_unit)[0] / registry.get_root_units(target_unit)[0]
    try:
        offset = registry.Quantity(0.0, source_unit).to(target_unit).magnitude
    except TypeError:  # a temperature difference to or from a temperature
        offset = 0.0
    return float(f"{scale:.15g}"), float(f"{offset:.15g}")


@cache
def water_scale(source: str | None, target: str | None, seconds: int = 0) -> float | None:
    """The factor from `source` times s^`seconds` to `target`, with 1 kg m⁻² of water as 1 mm."""
    if not (source and target and known(source) and known(target)):
        return None
    registry = _registry()
    roots = [registry.Quantity(*registry.get_root_units(_parse(u))) for u in (source, target)]
    ratio = roots[0] / roots[1] * registry.Quantity(1.0, "s") ** seconds
    # Only depths and their rates are meant: a density in kg m-3 is no pure number.
    depths = [root for root in roots if root.dimensionality.get("[length]") == 1]
    for power in (0, 1, -1) if depths else (0,):
        scaled = ratio * registry.Quantity(_WATER, "kg/m**3") ** power
        if scaled.dimensionless:
            return float(f"{scaled.to('').magnitude:.15g}")
    return None


def _through_gravity(source: str, target: str, what: str) -> float:
    """The scale between a geopotential and a height, if that says that it is geopotential."""
    hint = ""
    for height, potential, power in ((source, target, 1), (target, source, -1)):
        if compatible(height, "m") and compatible(potential, "m2 s-2"):
            if _GEOPOTENTIAL_HEIGHT.fullmatch(height.strip()):
                metres = conversion(height, "m", what)[0]
                return (metres * GRAVITY * conversion("m2 s-2", potential, what)[0]) ** power
            hint = ": if the height is geopotential height, give its units as 'gpm'"
    raise ValueError(f"cannot convert {what} from {source!r} to {target!r}{hint}")


def convert(
    values: Numeric, source: str | None, target: str | None, what: str, *, difference: bool = False
) -> Numeric:
    """`values` in `source` to `target`. A `difference`, such as an error, takes no offset."""
    scale, offset = conversion(source, target, what)
    if difference:
        offset = 0.0
    return values if (scale, offset) == (1, 0) else values * scale + offset


def split(value: object, what: str) -> tuple[Numeric, str | None]:
    """Magnitude and units of a number, a string such as "0.6 hPa", or any pint quantity."""
    if isinstance(value, str):
        match = _NUMBER.fullmatch(value)
        if match is None or match[2].startswith(","):
            raise ValueError(f"{what} must be a number with units, such as '1.5 K', not {value!r}")
        return float(match[1]), match[2] or None
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        return value.magnitude, format(value.units, "D")
    return value, None


def magnitude(value: object, units: str | None, what: str, *, difference: bool = False) -> Numeric:
    """`value` in `units`; a bare number is taken to be in them already."""
    number, given = split(value, what)
    return convert(np.array(number, dtype=float)[()], given, units, what, difference=difference)


def units_of(array: xr.DataArray | xr.Variable) -> str | None:
    """The units attribute, if it says anything. A salinity's is "psu" in any of its spellings."""
    units = str(array.attrs.get("units", "")).strip() or None
    saline = str(array.attrs.get("standard_name")).endswith("salinity")
    return "psu" if units and saline and _SALINITY.fullmatch(units) else units


def units_attr(units: str | None) -> dict[str, str]:
    """The attributes that declare `units`; none if they are unknown."""
    return {"units": units} if units else {}


def dequantify(array: xr.DataArray) -> xr.DataArray:
    """Move the units of an array that wraps a pint quantity into its attributes."""
    if not hasattr(array.variable._data, "magnitude"):
        return array
    number, units = split(array.data, str(array.name))
    return array.copy(data=number).assign_attrs(units=units)


def dequantified(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with `dequantify` applied to each variable."""
    return ds.assign({name: dequantify(array) for name, array in ds.data_vars.items()})
