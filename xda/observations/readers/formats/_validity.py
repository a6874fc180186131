"""The values of a NetCDF variable that its own attributes call missing."""

from typing import Any

import numpy as np
import xarray as xr

_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}  # NetCDF's


def within_valid_range(variable: xr.Variable) -> xr.Variable:
    """NaN beyond the inclusive limits, and where nothing was ever written."""
    if variable.dtype.kind not in "fiu":
        return variable
    values, encoding = variable.values, variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    packed = stored.kind in "iu" and bool({"scale_factor", "add_offset"} & set(encoding))
    raw = _repacked(values, encoding) if packed else values
    valid = np.ones(values.shape, bool)
    unsigned = str(encoding.get("_Unsigned", variable.attrs.get("_Unsigned"))).lower() == "true"
    if "dtype" in encoding and "_FillValue" not in encoding and not unsigned:
        valid &= raw != _DEFAULT_FILLS.get(stored.str[1:], np.nan)
    if (limits := _limits(variable.attrs, stored if unsigned else None)) is not None:
        low, high, whole = limits
        as_packed, as_unpacked = ((v >= low) & (v <= high) for v in (raw, values))
        if packed and not whole:
            whole = _look_packed(
                low, high, stored, encoding, as_packed.sum() / max(1, np.isfinite(values).sum())
            )
            whole |= bool(as_packed.any() and not as_unpacked.any())
        valid &= as_packed if whole else as_unpacked
    return variable if valid.all() else variable.copy(data=np.where(valid, values, np.nan))


def _repacked(values: np.ndarray, encoding: dict[Any, Any]) -> np.ndarray:
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    return np.round((values.astype(float) - offset) / scale)


def _limits(attrs: dict[Any, Any], unsigned: np.dtype[Any] | None) -> tuple[Any, Any, bool] | None:
    """The lowest and the highest value, and whether they are stored as integers."""
    given = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    if (
        np.shape(given) != (2,)
        or any(isinstance(v, str) for v in given)
        or list(given) == [None] * 2
    ):
        return None
    whole = any(np.asarray(v).dtype.kind in "iu" for v in given)
    low, high = (end if v is None else v for v, end in zip(given, (-np.inf, np.inf), strict=True))
    if unsigned is not None:
        low, high = (float(v) + 256**unsigned.itemsize * (-np.inf < v < 0) for v in (low, high))
    return low, high, whole


def _look_packed(low: float, high: float, stored: Any, encoding: Any, kept: float) -> bool:
    """Whether limits that are stored as floats could only be meant for the packed numbers."""
    limits, span = np.array([v for v in (low, high) if np.isfinite(v)]), np.iinfo(stored)
    storable = ((limits >= span.min) & (limits <= span.max) & (limits % 1 == 0)).all()
    beyond = np.abs(_repacked(limits, encoding)) > 2 * (span.max - span.min)
    return bool(storable and beyond.any() and kept >= 0.5)
