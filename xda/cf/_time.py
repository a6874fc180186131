"""Where a Dataset keeps its valid time."""

import re
from dataclasses import dataclass

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xda.cf._axes import Labelled
from xda.cf._calendar import calendar_of, match_times, shifted, show, to_number
from xda.cf._forms import Date, days_in_month, month_after
from xda.cf._steps import TimeStep
from xda.cf._units import compatible, convert, units_of
from xda.cf.conventions._stamps import stamped_times
from xda.support import listing

HOURLY_LEADS = ("forecast_hour", "fhr", "fhour")  # whose names give their units
LEADS = (
    "step",
    "lead_time",
    "leadtime",
    "lead",
    "prediction_timedelta",
    "forecast_period",
    "forecast_time",
    *HOURLY_LEADS,
)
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
        return _time_without_coordinate(obj)
    coord = obj.coords[name]
    long = [dim for dim in coord.dims if coord.sizes[dim] != 1]
    if len(long) > 1:
        raise ValueError(f"{name!r} varies along {tuple(long)}: select one forecast start first")
    timely = [d for d in coord.dims if d == name or d in LEADS or "time" in str(d).lower()]
    dim = next(map(str, long or timely[-1:]), None)
    axis = TimeAxis(name, dim, coord.values.reshape(-1))

    lead = find_lead(obj)
    is_start = name == "time" or START.search(f"{name} {coord.attrs.get('standard_name')}")
    if lead is not None and is_start and _is_dated(coord.variable):
        return _plus_lead(axis, coord, obj.coords[lead])
    return axis


def _time_without_coordinate(obj: Labelled) -> TimeAxis | None:
    """That of WRF's and MPAS's text, or else a bare dimension."""
    stamped = stamped_times(obj) if isinstance(obj, xr.Dataset) else None
    if stamped is not None:
        dim = next(map(str, stamped.dims), None)
        return TimeAxis(dim or "Time", dim, np.atleast_1d(stamped.values))
    dim = next((str(d) for d in obj.dims if str(d).lower() == "time"), None)
    if dim is None:
        return None
    return TimeAxis(dim, dim, np.arange(obj.sizes[dim]), labelled=False)


def _plus_lead(axis: TimeAxis, start: xr.DataArray, lead: xr.DataArray) -> TimeAxis:
    """The valid times of a forecast, whose `axis` holds its start."""
    if lead.size > 1 and start.size > 1 and lead.dims != start.dims:
        raise ValueError(
            f"both {start.name!r} and {lead.name!r} vary: select one forecast start first"
        )
    seconds = lead_seconds(lead)
    if not seconds.any() or start.attrs.get("standard_name") == "time":
        return axis
    pairs = zip(*np.broadcast_arrays(axis.values, seconds), strict=True)
    valid = np.concatenate([_later(time, ahead, lead) for time, ahead in pairs])
    return TimeAxis("valid_time", str(lead.dims[0]) if lead.size > 1 else axis.dim, valid)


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
    (dim,) = obj.coords[lead].dims
    coords = obj.coords.variables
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
    starts = labels[name if name and labels[name].dims == (start,) else start]
    period = find_lead(obj)
    if starts.dtype.kind in "fiu" and not period:
        return np.round(np.add.outer(starts.values, labels[lead].values), 12)
    if not _is_dated(starts.variable) or not period:
        raise ValueError(f"cannot add {lead!r} to {start!r}: give the lead time units, such as 'h'")
    leads = obj[period]
    seconds = lead_seconds(leads)
    return np.array(
        [[_later(time, ahead, leads)[0] for ahead in seconds] for time in starts.values]
    )


def lead_seconds(lead: xr.DataArray) -> np.ndarray:
    """A lead time in seconds."""
    units = "s" if lead.dtype.kind == "m" else units_of(lead)
    return convert(to_number(lead.values.ravel()), units, "s", "the lead time")


def _later(start: np.datetime64 | Date, seconds: float, lead: xr.DataArray) -> np.ndarray:
    """One valid time. A lead in months counts those of the calendar, whatever their lengths."""
    if not re.fullmatch("months?|years?", str(units_of(lead)).lower()):
        return shifted(start, np.array([seconds]))
    months = float(convert(seconds, "s", "month", "the lead time"))
    whole = int(months + 1e-6)
    date = pd.Timestamp(start) if isinstance(start, np.datetime64) else start

    def after(count: int) -> Date:
        first = month_after(date, count)
        return first.replace(day=min(date.day, days_in_month(first)))

    later = after(whole) + (after(whole + 1) - after(whole)) * round(months - whole, 5)
    return np.array([later.to_datetime64() if isinstance(later, pd.Timestamp) else later])


def _is_dated(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M"


def last_frames(time: TimeAxis, step: TimeStep, count: int) -> list[int]:
    """Indices of the latest time and those before it, `step` apart, oldest first."""
    numbers = step.clock(time.values)
    backs = np.arange(1 - count, 1)
    order = np.argsort(-to_number(time.values), kind="stable")  # of one month's, the latest counts
    frames = match_times(
        numbers[order], numbers.max() + step.length * backs, calendar_of(time.values)
    )
    if (frames < 0).any():
        missing = listing(map(show, step.after(time.values, backs[frames < 0])))
        raise ValueError(f"the model needs {count} frames, and the ensemble lacks {missing}")
    return [*order[frames[:-1]], order[0]]
