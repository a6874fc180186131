"""Where a Dataset keeps its valid time."""

import re
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xda.cf._axes import Labelled
from xda.cf._calendar import calendar_of, match_times, shifted, show, to_number
from xda.cf._steps import TimeStep
from xda.cf._units import compatible, convert, units_of
from xda.cf.conventions._stamps import stamped_times
from xda.support import listing

LEADS: tuple[str, ...] = (
    "step",
    "lead_time",
    "leadtime",
    "lead",
    "prediction_timedelta",
    "forecast_period",
)
HOURLY_LEADS = ("forecast_hour", "fhr", "fhour")  # whose names give their units
LEADS += ("forecast_time", *HOURLY_LEADS)
START = re.compile(r"reference_time|^(init|start|base|ref|analysis|forecast_?time)", re.IGNORECASE)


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
    marks = {k: (v.attrs.get("standard_name"), v.attrs.get("axis")) for k, v in usable.items()}
    marked = [k for k, (name, axis) in marks.items() if name == "time" or axis == "T"]
    ranked = [
        *(k for k in dated if k.lower() in ("valid_time", "datetime")),
        *(k for k in usable if k.lower() == "valid_time"),
        *(k for k in marked if k in dated),
        *(k for k in dated if marked and set(usable[k].dims) == {marked[0]}),  # NEMO's counter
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
        if isinstance(obj, xr.Dataset) and (stamped := stamped_times(obj)) is not None:
            dim = next(map(str, stamped.dims), None)
            return TimeAxis(dim or "Time", dim, np.atleast_1d(stamped.values))
        dim = next((str(d) for d in obj.dims if str(d).lower() == "time"), None)
        return None if dim is None else TimeAxis(dim, dim, np.arange(obj.sizes[dim]), False)
    coord = obj.coords[name]
    long = [d for d in coord.dims if coord.sizes[d] != 1]
    long = (
        long or [d for d in coord.dims if d == name or d in LEADS or "time" in str(d).lower()][-1:]
    )
    if len(long) > 1:
        raise ValueError(f"{name!r} varies along {tuple(long)}: select one forecast start first")
    values = coord.values.reshape(-1)
    lead = find_lead(obj)
    started = name == "time" or START.search(f"{name} {coord.attrs.get('standard_name')}")
    if lead is not None and started and _is_dated(coord.variable):
        seconds = lead_seconds(obj.coords[lead])
        if seconds.size > 1 and values.size > 1 and obj.coords[lead].dims != coord.dims:
            raise ValueError(f"both {name!r} and {lead!r} vary: select one forecast start first")
        if seconds.any() and coord.attrs.get("standard_name") != "time":
            dims = obj.coords[lead].dims if seconds.size > 1 else long
            starts, seconds = np.broadcast_arrays(values, seconds)
            later = _months_later if _in_months(obj.coords[lead]) else shifted
            valid = [later(t, s[None]) for t, s in zip(starts, seconds, strict=True)]
            return TimeAxis("valid_time", next(map(str, dims), None), np.concatenate(valid))
    return TimeAxis(name, next(map(str, long), None), values)


def time_dim(obj: Labelled) -> str | None:
    """The time dimension, if there is one."""
    time = find_time(obj)
    return None if time is None else time.dim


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
        named = name in LEADS or coord.attrs.get("standard_name") == "forecast_period"
        if named and (coord.dtype.kind == "m" or compatible(units_of(coord), "s")):
            return str(name)
    return None


def find_cube(obj: Labelled) -> tuple[str, str] | None:
    """The dimensions of start and lead time, if `obj` holds forecasts over both."""
    plain = (k for k in LEADS if k in obj.coords and obj.coords[k].dtype.kind in "fiu")
    lead = find_lead(obj) or next(plain, None)
    if lead is None or obj.coords[lead].ndim != 1:
        return None
    (dim,), coords = obj.coords[lead].dims, obj.coords.variables
    starts = [
        str(v.dims[0])
        for k, v in coords.items()
        if v.ndim == 1
        and v.dims[0] != dim
        and (_is_dated(v) or k == "time" or START.search(str(k)))
    ]
    return (starts[0], str(dim)) if starts else None


def valid_times(obj: Labelled, start: str, lead: str) -> np.ndarray:
    """Those of a cube with these dimensions, as (start, lead)."""
    name = find_time_name(obj)
    if name is not None and set(obj.coords[name].dims) == {start, lead}:
        return obj.coords[name].transpose(start, lead).values
    labels = obj.coords.to_dataset()
    labels = labels.drop_dims([d for d in labels.dims if d not in (start, lead)])
    own = labels[name if name and labels[name].dims == (start,) else start]
    if own.dtype.kind in "fiu" and not find_lead(obj):
        return np.round(np.add.outer(own.values, labels[lead].values), 12)
    if not _is_dated(own.variable) or not (period := find_lead(obj)):
        raise ValueError(f"cannot add {lead!r} to {start!r}: give the lead time units, such as 'h'")
    later, seconds = (
        _months_later if _in_months(obj[period]) else shifted,
        lead_seconds(obj[period]),
    )
    return np.array([[later(t, s[None])[0] for s in seconds] for t in own.values])


def lead_seconds(lead: xr.DataArray) -> np.ndarray:
    """A lead time in seconds."""
    units = "s" if lead.dtype.kind == "m" else units_of(lead)
    return convert(to_number(lead.values.ravel()), units, "s", "the lead time")


def _in_months(lead: xr.DataArray) -> bool:
    return bool(re.fullmatch("months?|years?", str(units_of(lead)).lower()))


def _months_later(start: Any, seconds: np.ndarray) -> np.ndarray:
    """A lead in months counts those of the calendar, whatever their lengths."""
    months = float(convert(seconds[0], "s", "month", "the lead time"))
    whole, date = (
        int(months + 1e-6),
        pd.Timestamp(start) if isinstance(start, np.datetime64) else start,
    )

    def after(count: int) -> Any:
        years, month = divmod(date.month - 1 + count, 12)
        first = date.replace(year=date.year + years, month=month + 1, day=1)
        days = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
        return first.replace(day=min(date.day, days))

    later = after(whole) + (after(whole + 1) - after(whole)) * round(months - whole, 5)
    return np.array([later.to_datetime64() if isinstance(later, pd.Timestamp) else later])


def _is_dated(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M"


def last_frames(time: TimeAxis, step: TimeStep, count: int) -> list[int]:
    """Indices of the latest time and those before it, `step` apart, oldest first."""
    numbers, backs = step.clock(time.values), np.arange(1 - count, 1)
    order = np.argsort(-to_number(time.values), kind="stable")  # of one month's, the latest counts
    found = match_times(
        numbers[order], numbers.max() + step.length * backs, calendar_of(time.values)
    )
    if (found < 0).any():
        missing = listing(map(show, step.after(time.values, backs[found < 0])))
        raise ValueError(f"the model needs {count} frames, and the ensemble lacks {missing}")
    return [*order[found[:-1]], order[0]]
