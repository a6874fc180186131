"""Sums and means over time: which statistic a variable holds, and over which periods."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.cf._axes import value_names
from xda.cf._calendar import duration, match_times, to_number
from xda.cf._labels import match_numbers
from xda.cf._time import find_lead, find_time, find_time_name, lead_seconds
from xda.cf._units import compatible, units_of

_GRIB = {"accum": "sum", "avg": "mean", "max": "maximum", "min": "minimum", "instant": "point"}
_METHOD = re.compile(r"\b(?:\w*time\w*|t|step):(?:\s*\w+:)*\s*(\w+)", re.IGNORECASE)
_WRF_SUMS = ("RAINC", "RAINNC", "RAINSH", "SNOWNC", "GRAUPELNC", "HAILNC")  # since the run began
# Names that state a period: earth2studio's `tp:sum:12h`, `t2m:max:-25h:-1h` and `tp06`, and
# WeatherBench's `total_precipitation_6hr`.
_QUALIFIED = re.compile(r"(\w+):(sum|mean|max|min):([-+]?\d+[a-zA-Z]+)(?::([-+]?\d+[a-zA-Z]+))?")
_HOURS_OF_RAIN = re.compile(r"(tp)(0[136]|12|24)|(total_precipitation)_(\d+)hr?")
_EXTREMES = {"max": "maximum", "min": "minimum"}
_AMOUNTS = ("kg m-2", "J m-2")  # the units of what is summed over time: water and energy
_WATER = re.compile(
    r"amount|precip|rain|snowfall|evap|runoff|water|\bmm\b|^(tp|cp|lsp|sf|pr|rr)\b", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Periods:
    """A variable's `statistic`, and the `starts` and `ends` of its periods at some `times`.

    Times are counted as by `to_number`. Without `starts`, each period is the step before its time.
    """

    statistic: str
    times: np.ndarray | None = None
    starts: np.ndarray | None = None
    ends: np.ndarray | None = None
    running: bool = False  # whether all periods are known to share their start
    moving: bool = False  # whether they are known to share their length

    def at(self, times: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The starts and ends at these or later times. A start that cannot be told is NaN."""
        if self.times is None or self.starts is None or self.ends is None:
            return times - (step if np.isfinite(step) else np.nan), times
        lengths = self.ends - self.starts
        last = self.times.argmax()
        ends = times + (self.ends - self.times)[last]
        several = len(lengths) > 1
        if self.moving:
            return ends - lengths[last], ends
        if self.running or not lengths[last] or (several and not np.ptp(self.starts)):
            starts = np.full(len(times), self.starts[last])
        else:  # one period that is longer than a step may be a running sum, or a moving one
            length = lengths[last]  # a forecast's first sum may be over no time at all
            alike = np.allclose(lengths[lengths != 0], length)
            starts = ends - (length if alike and (several or length < 1.001 * step) else np.nan)
        known = match_numbers(self.times - self.times[last], times - self.times[last])
        starts = np.where(known < 0, starts, self.starts[known])
        ends = np.where(known < 0, ends, self.ends[known])
        return starts, ends


def named_period(name: Hashable) -> tuple[str, float, float] | None:
    """The statistic that a name states, and its start and end in seconds after the valid time."""
    rain = _HOURS_OF_RAIN.fullmatch(str(name))
    if rain:
        return "sum", -3600.0 * int(rain[2] or rain[4]), 0.0
    qualified = _QUALIFIED.fullmatch(str(name))
    if qualified is None:
        return None
    _, method, first, last = qualified.groups()
    statistic = _EXTREMES.get(method, method)
    seconds, _ = duration(first, repr(name))
    if last is None:
        return statistic, -seconds, 0.0
    return statistic, seconds, duration(last, repr(name))[0]


def without_period(name: Hashable) -> str:
    """A name without the period that it states: `tp` for `tp06`."""
    rain = _HOURS_OF_RAIN.fullmatch(str(name))
    if rain:
        return rain[1] or rain[3]
    qualified = _QUALIFIED.fullmatch(str(name))
    return qualified[1] if qualified else str(name)


def statistic_of(variable: xr.Variable | xr.DataArray, name: Hashable = None) -> str | None:
    """Such as "sum", "mean" or "point", if the variable or its `name` says."""
    named = named_period(name or getattr(variable, "name", None))
    if named:
        return named[0]
    method = _METHOD.search(str(variable.attrs.get("cell_methods", "")))
    return method[1].lower() if method else _GRIB.get(str(variable.attrs.get("GRIB_stepType")))


def is_running_total(name: Hashable) -> bool:
    """Whether a name is that of a model's sum since its run began."""
    return name in _WRF_SUMS


def is_amount(array: xr.DataArray) -> bool:
    """Whether a variable may be a sum over time. A length must be of water that fell."""
    units = units_of(array)
    name = without_period(array.name)
    description = f"{name} {array.attrs.get('standard_name', '')} {units}".replace("sea_water", "")
    depth = compatible(units, "m") and _WATER.search(description)
    return bool(depth) or any(compatible(units, other) for other in _AMOUNTS)


def time_bounds(ds: xr.Dataset) -> xr.DataArray | None:
    """The bounds of the valid time, with their two ends along the last dimension."""
    name = find_time_name(ds)
    if name is None:
        return None
    time = ds[name]
    named = time.attrs.get("bounds") or time.encoding.get("bounds")
    for bounds in (named, f"{name}_bnds", f"{name}_bounds"):
        if bounds in ds.variables and (time.size == 1 or set(time.dims) <= set(ds[bounds].dims)):
            ends = [d for d in ds[bounds].dims if d not in time.dims and ds.sizes[d] == 2]
            spare = {d: 0 for d in ds[bounds].dims if d not in (*time.dims, *ends[-1:])}
            return ds[bounds].isel(spare).transpose(..., ends[-1]) if ends else None
    return None


def bounded_variables(ds: xr.Dataset) -> list[str]:
    """Those that time bounds apply to: all that have a statistic, or all if none says."""
    statistics = {name: statistic_of(ds[name]) for name in value_names(ds)}
    if not any(statistics.values()):
        return list(statistics)
    return [name for name, statistic in statistics.items() if statistic not in (None, "point")]


def periods_of(ds: xr.Dataset) -> dict[str, Periods]:
    """The variables of a state that hold a statistic over time."""
    time = find_time(ds)
    bounds = time_bounds(ds)
    lead = find_lead(ds)
    periods = {}
    times = np.empty(0) if time is None else to_number(time.values)
    dangling = time is not None and time.name in ds.coords and "bounds" in ds[time.name].attrs
    began = ds.attrs.get("SIMULATION_START_DATE") or ds.attrs.get("START_DATE")
    for name in [k for k in _WRF_SUMS if k in ds and times.size and not statistic_of(ds[k])]:
        start = to_number(np.datetime64(str(began).replace("_", "T"))) if began else np.nan
        periods[name] = Periods("sum", times, np.full(len(times), start), times, running=True)
    for name in bounded_variables(ds):
        array = ds[name]
        statistic = statistic_of(array) or ("sum" if is_amount(array) else "mean")
        named = named_period(name)
        if named:
            starts = times + named[1]
            ends = times + named[2]
            stated = Periods(statistic, times, starts, ends, moving=True)
            periods[name] = stated if times.size else Periods(statistic)
        elif bounds is not None:
            starts, ends = np.sort(to_number(bounds.values).reshape(-1, 2), 1).T
            periods[name] = Periods(statistic, times, starts, ends)
        elif "GRIB_stepType" in array.attrs and "cell_methods" not in array.attrs and times.size:
            periods[name] = _grib_periods(ds, array, statistic, times, lead)
        elif statistic_of(array) == "sum" and dangling:
            # Its bounds were left behind, as by selecting the variable.
            periods[name] = Periods(statistic, times, np.full(len(times), np.nan), times)
        elif statistic_of(array):
            periods[name] = Periods(statistic)
    return periods


def _grib_periods(
    ds: xr.Dataset, array: xr.DataArray, statistic: str, times: np.ndarray, lead: str | None
) -> Periods:
    """GRIB sums from the forecast's start, unless it gives ranges of hours, such as "0-6 6-12"."""
    ranges = re.findall(r"([\d.]+)-([\d.]+)", str(array.attrs.get("GRIB_stepRange")))
    if any(float(first) for first, _ in ranges):
        firsts, lasts = 3600 * np.array(ranges, float).T
        spans = (lasts - firsts).round()
        usual = np.unique(spans[lasts > 0])
        lengths = np.full(len(times), usual[0] if len(usual) == 1 else np.nan)
        if lead is not None:
            leads = np.broadcast_to(lead_seconds(ds[lead]), times.shape)
            listed = match_times(lasts, leads, "standard")
            lengths = np.where(listed < 0, lengths, spans[listed])
        return Periods(statistic, times, times - lengths, times)
    # ERA5's products sum over 1, 3 or 24 hours, whatever their spacing.
    if "expver" in ds.coords or array.attrs.get("GRIB_stepRange") == "irregular":
        return Periods(statistic, times, np.full(len(times), np.nan), times)
    if lead is None or statistic not in ("sum", "mean"):
        return Periods(statistic)
    starts = times - lead_seconds(ds[lead])
    return Periods(statistic, times, starts, times, running=not np.ptp(starts))
