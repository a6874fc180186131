"""Time in its three forms: datetime64, cftime and plain numbers."""

import datetime
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listing
from xda.cf._axes import Labelled
from xda.cf._labels import match_numbers, nearest
from xda.cf._units import compatible, conversion, units_of

PLAIN = "plain-number"
DAY = 86400.0
_SAME = {"gregorian": "standard", "proleptic_gregorian": "standard"}
_SAME |= {"365_day": "noleap", "366_day": "all_leap"}
_LEADS = ("step", "lead_time", "leadtime", "lead", "prediction_timedelta", "forecast_period")
_YEAR_DAYS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}


@dataclass(frozen=True)
class TimeAxis:
    """Where an object keeps its time. `dim` is None for a scalar; `values` is always 1-D."""

    name: str
    dim: str | None
    values: np.ndarray
    labelled: bool = True  # False for a bare dimension, whose values just count


def find_time_name(obj: Labelled) -> str | None:
    """The coordinate that holds valid time, of any shape."""
    coords = obj.coords.variables
    usable = {str(k): v for k, v in coords.items() if v.dtype.kind != "U" or k == "time"}
    dated = [k for k, v in usable.items() if _is_dated(v)]
    marked = [
        k
        for k, v in usable.items()
        if v.attrs.get("standard_name") == "time" or v.attrs.get("axis") == "T"
    ]
    ranked = [
        *(k for k in dated if k.lower() in ("valid_time", "datetime")),
        *(k for k in usable if k.lower() == "valid_time"),
        *marked,
        *(k for k in usable if k.lower() == "time"),
        *(k for k in dated if k in obj.dims),
        *dated,
        *(k for k in usable if k == "t" and usable[k].ndim <= 1),
    ]
    return next(iter(ranked), None)


def find_time(obj: Labelled) -> TimeAxis | None:
    """The time axis, if there is one."""
    name = find_time_name(obj)
    if name is None:
        if isinstance(obj, xr.Dataset) and "Times" in obj.variables:  # WRF keeps text
            text = [t.replace("_", "T") for t in np.atleast_1d(obj["Times"].values).astype(str)]
            dim = next(map(str, obj["Times"].dims), None)
            return TimeAxis(dim or "Time", dim, np.array(text, dtype="datetime64[ns]"))
        dim = next((str(d) for d in obj.dims if str(d).lower() == "time"), None)
        return None if dim is None else TimeAxis(dim, dim, np.arange(obj.sizes[dim]), False)
    coord = obj.coords[name]
    long = [d for d in coord.dims if coord.sizes[d] != 1]
    long = long or [d for d in coord.dims if d == name or str(d).lower() in ("time", *_LEADS)][-1:]
    if len(long) > 1:
        raise ValueError(f"{name!r} varies along {tuple(long)}: select one forecast start first")
    values = coord.values.reshape(-1)
    lead = find_lead(obj)
    started = name == "time" or "reference_time" in f"{name} {coord.attrs.get('standard_name')}"
    if lead is not None and started and _is_dated(coord.variable):
        seconds = _lead_seconds(obj.coords[lead])
        if seconds.size > 1 and values.size > 1 and obj.coords[lead].dims != coord.dims:
            raise ValueError(f"both {name!r} and {lead!r} vary: select one forecast start first")
        if seconds.any() and coord.attrs.get("standard_name") != "time":
            dims = obj.coords[lead].dims if seconds.size > 1 else long
            starts, seconds = np.broadcast_arrays(values, seconds)
            valid = np.concatenate(
                [shifted(t, s[None]) for t, s in zip(starts, seconds, strict=True)]
            )
            return TimeAxis("valid_time", next(map(str, dims), None), valid)
    return TimeAxis(name, next(map(str, long), None), values)


def time_variable(obj: Labelled) -> xr.Variable | None:
    """Valid time in any shape, as reports have it."""
    name = find_time_name(obj)
    if name is not None and obj.coords[name].ndim > 1:
        return obj.coords[name].variable
    time = find_time(obj)
    if time is None:
        return None
    return xr.Variable(time.dim, time.values) if time.dim else xr.Variable((), time.values[0])


def find_lead(obj: Labelled) -> str | None:
    """The coordinate that holds a forecast's lead time."""
    for name, coord in obj.coords.variables.items():
        named = name in _LEADS or coord.attrs.get("standard_name") == "forecast_period"
        if named and (coord.dtype.kind == "m" or compatible(units_of(coord), "s")):
            return str(name)
    return None


def _lead_seconds(lead: xr.DataArray) -> np.ndarray:
    scale = 1.0 if lead.dtype.kind == "m" else conversion(units_of(lead), "s", "the lead time")[0]
    return to_number(lead.values.ravel()) * scale


def _is_dated(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M"


def calendar_of(times: Any) -> str:
    """The calendar's name, or PLAIN."""
    times = np.asarray(times)
    if times.dtype.kind in "fium":
        return PLAIN
    first = next((t for t in times.flat if t is not None), None)
    if isinstance(first, cftime.datetime):
        return _SAME.get(first.calendar, first.calendar)
    if times.dtype.kind == "M" or first is None or isinstance(first, datetime.date):
        return "standard"
    raise ValueError(f"times must be dates or numbers, not text such as {str(first)!r}")


def to_number(times: Any, calendar: str | None = None, what: str = "the times") -> np.ndarray:
    """Seconds since 1970 in `calendar` (their own by default); plain numbers stay as they are.

    Dates of another calendar keep their year, month, day and hour.
    """
    times = np.asarray(times)
    own = calendar_of(times)
    calendar = calendar or own
    if own != calendar and PLAIN in (own, calendar):
        raise ValueError(f"{what} have {own} time, but the state has {calendar} time")
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s")
    if own == PLAIN:
        return times.astype(float)
    if own == calendar and times.dtype.kind == "M":
        return (times.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    codes, unique = pd.factorize(times.ravel())
    dates = [pd.Timestamp(t) if own == "standard" and times.dtype != object else t for t in unique]
    numbers = [_seconds(date, own, calendar, what) for date in dates]
    return np.array([*numbers, np.nan])[codes].reshape(times.shape)


def _seconds(date: Any, own: str, calendar: str, what: str) -> float:
    if getattr(date, "tzinfo", None) is not None:
        date = date.astimezone(datetime.UTC)
    parts = (date.year, date.month, date.day, date.hour, date.minute, date.second)
    name = _cftime_name(calendar)
    try:
        moved = cftime.datetime(*parts, date.microsecond, calendar=name)
    except ValueError:
        raise ValueError(
            f"{what} use the {own} calendar and the state the {calendar} calendar, which has no "
            f"{date.year}-{date.month:02}-{date.day:02}: leave that date out"
        ) from None
    return float((moved - cftime.datetime(1970, 1, 1, calendar=name)).total_seconds())


def _cftime_name(calendar: str) -> str:
    return "proleptic_gregorian" if calendar == "standard" else calendar


def match_times(have: np.ndarray, want: np.ndarray, calendar: str | None) -> np.ndarray:
    """Index of each wanted time in `have`, or -1. Both are counted as by `to_number`."""
    if calendar == PLAIN:
        return match_numbers(have, want)
    index = nearest(have, want)
    return np.where(np.abs(have[index] - want) < 1, index, -1)


def last_frames(time: TimeAxis, step: float, count: int) -> list[int]:
    """Indices of the latest time and those before it, `step` apart, oldest first."""
    numbers, offsets = to_number(time.values), -step * np.arange(count - 1, -1, -1)
    frames = match_times(numbers, numbers.max() + offsets, calendar_of(time.values))
    if (frames < 0).any():
        missing = listing(map(show, shifted(time.values[frames[-1]], offsets[frames < 0])))
        raise ValueError(f"the model needs {count} frames, and the ensemble lacks {missing}")
    return list(frames)


def shifted(origin: Any, offsets: np.ndarray) -> np.ndarray:
    """`origin` plus offsets (seconds, or plain numbers), in `origin`'s own form."""
    origin = np.asarray(origin)
    if origin.dtype.kind in "Mm":
        times = origin + np.round(offsets * 1e6).astype("timedelta64[us]")
    elif origin.dtype.kind == "O":
        return np.array([origin.item() + datetime.timedelta(seconds=s) for s in offsets])
    else:
        times = np.round(origin.astype(float) + offsets, 12)
    same = times.astype(origin.dtype)
    return same if np.array_equal(same, times) else times


def parse_time(value: Any, calendar: str, what: str) -> float:
    """One time given by a user, as `to_number` counts it."""
    if isinstance(value, xr.DataArray):
        value = value.values[()]
    if calendar == PLAIN:
        try:
            return float(to_number(float(value) if isinstance(value, str) else value, PLAIN, what))
        except ValueError:
            raise ValueError(f"{what} must be a number like the state's time: {value!r}") from None
    if isinstance(value, str):
        if not re.search(r"\d{4}", value):
            raise ValueError(f"{what} must be a date, such as '2020-01-31T12', not {value!r}")
        value = re.sub(r"^(\d{8})(\d+)$", r"\1T\2", value)
        try:
            if calendar == "standard":
                value = pd.Timestamp(value)
            else:
                value = xr.date_range(value.replace(" ", "T"), periods=1, calendar=calendar)[0]
        except ValueError:
            raise ValueError(
                f"{what} is not a date of the {calendar} calendar: {value!r}"
            ) from None
    elif type(value) is datetime.date:
        value = pd.Timestamp(value)
    return float(to_number(value, calendar, what))


def duration(value: Any, what: str) -> tuple[float, bool]:
    """A length of time, and whether it is in seconds (True) or a plain number (False)."""
    if isinstance(value, xr.DataArray):
        value = value.values[()]
    if isinstance(value, Real) and not isinstance(value, np.timedelta64):
        return float(value), False
    if isinstance(value, str):
        try:
            return float(value), False
        except ValueError:
            value = value.replace("d", "D") if value[-1:] == "d" else value
    if hasattr(value, "magnitude"):
        return float(value.to("s").magnitude), True
    try:
        return pd.Timedelta(value).total_seconds(), True
    except (ValueError, TypeError):
        raise ValueError(f"{what} must be a length of time such as '6h', not {value!r}") from None


def year_phase(seconds: np.ndarray, calendar: str) -> np.ndarray:
    """The share of the year that has passed."""
    return seconds / (DAY * _YEAR_DAYS.get(calendar, 365.2425)) % 1


def show(time: Any) -> str:
    """One time, for a message or a title."""
    time = np.asarray(time)
    if time.dtype.kind == "M":
        return str(time.astype("datetime64[m]")).replace("T", " ")
    return f"{time.item():g}" if time.dtype.kind in "fiu" else str(time.item())[:16]
