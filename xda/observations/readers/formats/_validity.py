"""The values of a NetCDF variable that its own attributes call missing."""

from typing import NamedTuple

import numpy as np
import xarray as xr

_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}  # NetCDF's


class _Limits(NamedTuple):
    low: float
    high: float
    are_integers: bool

    def hold(self, values: np.ndarray) -> np.ndarray:
        return (values >= self.low) & (values <= self.high)


def within_valid_range(variable: xr.Variable) -> xr.Variable:
    """NaN beyond the inclusive limits, and where nothing was ever written."""
    if variable.dtype.kind not in "fiu":
        return variable
    values = variable.values
    encoding = variable.encoding
    stored = _stored_type(variable)
    packed = stored.kind in "iu" and bool({"scale_factor", "add_offset"} & set(encoding))
    raw = _repacked(values, variable) if packed else values
    valid = np.ones(values.shape, bool)
    if "dtype" in encoding and "_FillValue" not in encoding and not _is_unsigned(variable):
        valid &= raw != _DEFAULT_FILLS.get(stored.str[1:], np.nan)
    limits = _limits(variable)
    if limits is not None:
        judged = raw if packed and _meant_for_packed(limits, raw, variable) else values
        valid &= limits.hold(judged)
    return variable if valid.all() else variable.copy(data=np.where(valid, values, np.nan))


def _stored_type(variable: xr.Variable) -> np.dtype:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _is_unsigned(variable: xr.Variable) -> bool:
    return str((variable.attrs | variable.encoding).get("_Unsigned")).lower() == "true"


def _repacked(values: np.ndarray, variable: xr.Variable) -> np.ndarray:
    scale = float(variable.encoding.get("scale_factor", 1))
    offset = float(variable.encoding.get("add_offset", 0))
    return np.round((values.astype(float) - offset) / scale)


def _limits(variable: xr.Variable) -> _Limits | None:
    attrs = variable.attrs
    given = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    if np.shape(given) != (2,) or any(isinstance(limit, str) for limit in given):
        return None
    if all(limit is None for limit in given):
        return None

    def read(limit: float | None, default: float) -> float:
        if limit is None:
            return default
        if limit < 0 and _is_unsigned(variable):  # it has wrapped round
            return float(limit) + 256 ** _stored_type(variable).itemsize
        return limit

    are_integers = any(np.asarray(limit).dtype.kind in "iu" for limit in given)
    return _Limits(read(given[0], -np.inf), read(given[1], np.inf), are_integers)


def _meant_for_packed(limits: _Limits, raw: np.ndarray, variable: xr.Variable) -> bool:
    """Whether limits apply to the packed numbers, as CF says. Floats often do not."""
    within = limits.hold(raw)
    if limits.are_integers or (within.any() and not limits.hold(variable.values).any()):
        return True
    ends = np.array([end for end in (limits.low, limits.high) if np.isfinite(end)])
    span = np.iinfo(_stored_type(variable))
    storable = ((ends >= span.min) & (ends <= span.max) & (ends % 1 == 0)).all()
    absurd_if_unpacked = (np.abs(_repacked(ends, variable)) > 2 * (span.max - span.min)).any()
    keep_most = 2 * within.sum() >= max(1, np.isfinite(raw).sum())
    return bool(storable and absurd_if_unpacked and keep_most)
