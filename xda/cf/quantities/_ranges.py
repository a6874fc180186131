"""What a quantity can be: the bounds of a state, and the numbers that no report can hold."""

import re
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.cf._axes import vertical_dims
from xda.cf._units import DIFFERENCE, compatible, conversion, convert, convertible, units_of
from xda.cf.quantities._lookup import declared_quantity, is_aloft, quantity_of
from xda.cf.quantities._table import BOUNDED_FAMILIES, QUANTITIES, Quantity, Range

_UNBOUNDED: Range = -np.inf, np.inf
# A variable so described keeps a quantity's name and units, but not its range.
_DERIVED = re.compile(
    r"anomal|differen|increment|tendenc|perturb|departure|bias|change|error|\blog|normali[sz]ed"
    r"|standardi[sz]ed|\bln\b",
    re.IGNORECASE,
)
_LEVEL = re.compile(r"(?<=[a-z])\d{2,4}$")  # as in q850
# The heaviest rain on record by WMO's archive, in mm over hours, and the room left above it.
_RECORD_HOURS = 1 / 60, 1, 12, 24, 48, 72, 96, 8766
_RECORD_RAIN = 31.2, 305, 1144, 1825, 2493, 3930, 4936, 26470
_ABOVE_RECORD = 1.25
_ERRORS = 5  # by which noise may take a report beyond what is possible
_FEW = 2  # distinct values out of range that may always be stray codes
_FEW_SHARE = 0.1  # of a variable's distinct values: more than that are no stray codes
_CODE = re.compile(r"\d?(99+|888+|777+)\d?0*|3276[78]|65535")  # the digits of marks of no value
_LEAST_CODE = 88
_HUGE = 1e9
_ROUNDING = 0.01  # of a field's size: how far packing or a spectral model takes it beyond a bound
# The share of a field that may start beyond a bound which still holds for it. Noise about zero puts
# half of it there, which only a standard name tells from an anomaly.
_STRAYS_IF_DECLARED = 0.75
_STRAYS_IF_NAMED = 0.3
_SMALLER = 30  # times below the state's mean, that reports in its own units may lie
_LARGER = 3  # times above its largest value, likewise
_FAR_ABOVE = 2  # times an upper bound: a share that reaches this is in other units


def likely_quantity(name: Hashable, variable: xr.Variable | xr.DataArray) -> Quantity | None:
    """The entry whose range a variable has: by its quantity, or by a title such as "Rain 24h"."""
    description = (
        f"{name} {variable.attrs.get('long_name', '')} {variable.attrs.get('standard_name', '')}"
    )
    if _DERIVED.search(description.replace("_", " ")) or DIFFERENCE in map(
        str, variable.attrs.values()
    ):
        return None
    standard_name = quantity_of(name, variable) or quantity_of(_LEVEL.sub("", str(name)), variable)
    if standard_name in QUANTITIES:
        return QUANTITIES[standard_name]
    if standard_name:
        return next(
            (q for names, q in BOUNDED_FAMILIES.items() if re.fullmatch(names, standard_name)), None
        )
    title = re.sub(r"[\W_]+", " ", str(name)).strip().lower()
    units = units_of(variable)
    titled = (q for q in QUANTITIES.values() if q.words and re.fullmatch(q.words, title))
    return next((q for q in titled if not units or convertible(units, q.units)), None)


def _in_units(ends: ArrayLike, quantity: Quantity, units: str) -> np.ndarray:
    scale, offset = conversion(quantity.units, units, quantity.name)
    return np.asarray(ends) * scale + offset


def possible_range(
    quantity: Quantity, units: str | None, period: ArrayLike = np.nan
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that a report can be. Without `units`, in any that are customary.

    `period` is that of a sum in seconds, or NaN.
    """
    low, high = map(np.asarray, quantity.possible)
    if quantity.summed:
        hours = np.nan_to_num(np.asarray(period, float) / 3600, nan=np.inf).clip(_RECORD_HOURS[0])
        record = np.exp(np.interp(np.log(hours), np.log(_RECORD_HOURS), np.log(_RECORD_RAIN)))
        high = np.where(hours <= _RECORD_HOURS[-1], _ABOVE_RECORD * record, np.inf)
    choices = [units] if units else quantity.customary or [quantity.units]
    if not all(convertible(quantity.units, one) for one in choices):
        return np.asarray(-np.inf), np.asarray(np.inf)
    lows = [_in_units(low, quantity, one) for one in choices]
    highs = [_in_units(high, quantity, one) for one in choices]
    return np.min(lows, 0), np.max(highs, 0)


def impossible(
    name: Hashable,
    variable: xr.Variable | xr.DataArray,
    period: ArrayLike = np.nan,
    error: ArrayLike = 0.0,
) -> np.ndarray:
    """Which of a variable's values its quantity cannot have, such as a visibility of −9900 m.

    `period` is that of a sum in seconds, and `error` the values' own; both broadcast against them.
    If many different values are out of range, it is their units or their name that is wrong, and
    only those that look like a mark for no value, such as −999, are impossible.
    """
    values = np.asarray(variable.values, float)
    units = units_of(variable)
    quantity = likely_quantity(name, variable)
    if quantity is not None and (units or _is_unmistakable(name, variable)):
        low, high = possible_range(quantity, units, period)
    elif units and compatible(units, "K") and conversion("K", units, "")[1]:
        low = np.asarray(convert(0.0, "K", units, ""))  # absolute zero
        high = np.asarray(np.inf)
    else:
        return np.zeros(values.shape, bool)
    slack = _ERRORS * np.nan_to_num(np.asarray(error, float))
    beyond = (values < low - slack) | (values > high + slack)
    if not beyond.any():
        return beyond
    strange = np.unique(values[beyond])
    sound = np.unique(values[~beyond & ~np.isnan(values)])
    if sound.size and strange.size <= max(_FEW, _FEW_SHARE * sound.size):
        return beyond
    large = strange[np.abs(strange) >= _LEAST_CODE]
    codes = [v for v in large if abs(v) >= _HUGE or _CODE.fullmatch(re.sub(r"\D", "", f"{v:g}"))]
    return beyond & np.isin(values, codes)


def better_units(reported: np.ndarray, state: xr.DataArray) -> str | None:
    """Other units than a `state`'s, if only they make sense of reports that state none.

    This is for amounts, whose zeros would pass any later check while the rest were rejected.
    """
    quantity = likely_quantity(state.name, state)
    units = units_of(state)
    reported = reported[reported > 0]
    known = state.values[state.values > 0]
    if quantity is None or not units or not reported.size or not convertible(units, quantity.units):
        return None
    typical = np.median(reported)
    low, high = _in_units(quantity.usual, quantity, units)
    if known.size:
        low = min(low, known.mean() / _SMALLER)
        high = max(high, _LARGER * known.max())
    if low <= typical <= high:
        return None
    ranges = {other: _in_units(quantity.usual, quantity, other) for other in quantity.customary}
    return next((k for k, (least, most) in ranges.items() if least <= typical <= most), None)


def _is_unmistakable(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    """A letter or two without units may be anything: `q` is also a potential vorticity."""
    return bool(declared_quantity(variable)) or len(str(name)) > 2 or name in ("tp", "Q2", "rh")


def physical_bounds(array: xr.DataArray) -> Range:
    """The bounds that a state's variable has by its quantity, in its own units.

    One that the values at hand lie well beyond does not hold: they are then anomalies, logarithms
    or the like, under the quantity's name.
    """
    quantity = likely_quantity(array.name, array)
    units = units_of(array)
    values = array.values[np.isfinite(array.values)].astype(float)
    if quantity is None or not values.size or not (units or _is_unmistakable(array.name, array)):
        return _UNBOUNDED
    low, high = quantity.bounds
    if quantity.name == "relative_humidity" and (vertical_dims(array) or is_aloft(array)):
        high = np.inf  # models let the air aloft be supersaturated
    if np.isfinite(high):
        high = _upper_bound(quantity, units, values)
    rounding = _ROUNDING * np.abs(values).max()
    strays = _STRAYS_IF_DECLARED if declared_quantity(array) else _STRAYS_IF_NAMED
    below = (values < low - rounding).sum()
    above = (values > high + rounding).sum()
    always_allowed = 1 if declared_quantity(array) else 0
    if max(below, above) > max(strays * values.size, always_allowed):
        return _UNBOUNDED
    return float(low), float(high)


def _upper_bound(quantity: Quantity, units: str | None, values: np.ndarray) -> float:
    """That of a share. Without units, values that are all small may be a fraction or per cent."""
    if units:
        with suppress(ValueError):
            high = float(_in_units(quantity.bounds[1], quantity, units))
            return high if np.quantile(values, 0.99) < _FAR_ABOVE * high else np.inf
        return np.inf
    as_fraction = quantity.units == "1" and 0 < values.max() < _FAR_ABOVE
    return 1.0 if as_fraction else 100.0
