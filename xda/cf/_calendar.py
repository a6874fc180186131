"""Counting time in its three forms: datetime64, cftime and plain numbers."""

import datetime
import re
from numbers import Real
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.cf._forms import Date
from xda.cf._labels import match_numbers, nearest

PLAIN = "plain-number"
DAY = 86400.0
_SAME = {"gregorian": "standard", "proleptic_gregorian": "standard"}
_SAME |= {"365_day": "noleap", "366_day": "all_leap"}
_FARTHEST = 1e5 * 365 * DAY  # seconds, within which microseconds cannot wrap round
_NANOSECOND_RANGE = 2**63 // 1000  # microseconds: the years 1678 to 2261
_YEAR_DAYS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}


def calendar_of(times: ArrayLike) -> str:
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


def to_number(times: ArrayLike, calendar: str | None = None, what: str = "the times") -> np.ndarray:
    """Seconds since 1970 in `calendar` (their own by default); plain numbers stay as they are.

    Dates of another calendar keep their year, month, day and hour.
    """
    times = np.asarray(times)
    source = calendar_of(times)
    calendar = calendar or source
    if source != calendar and PLAIN in (source, calendar):
        raise ValueError(f"{what} have {source} time, but the state has {calendar} time")
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s")
    if source == PLAIN:
        return times.astype(float)
    if source == calendar and times.dtype.kind == "M":
        return (times.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    codes, unique = pd.factorize(times.ravel())
    dates = [
        pd.Timestamp(t) if source == "standard" and times.dtype != object else t for t in unique
    ]
    numbers = [_seconds(date, source, calendar, what) for date in dates]
    return np.array([*numbers, np.nan])[codes].reshape(times.shape)


def _seconds(date: Date, source: str, calendar: str, what: str) -> float:
    if isinstance(date, datetime.datetime) and date.tzinfo is not None:
        date = date.astimezone(datetime.UTC)
    parts = (date.year, date.month, date.day, date.hour, date.minute, date.second)
    name = "proleptic_gregorian" if calendar == "standard" else calendar
    try:
        moved = cftime.datetime(*parts, date.microsecond, calendar=name)
    except ValueError:
        raise ValueError(
            f"{what} use the {source} calendar and the state the {calendar} calendar, which has no "
            f"{date.year}-{date.month:02}-{date.day:02}: leave that date out"
        ) from None
    return float((moved - cftime.datetime(1970, 1, 1, calendar=name)).total_seconds())


def match_times(have: np.ndarray, want: np.ndarray, calendar: str | None) -> np.ndarray:
    """Index of each wanted time in `have`, or -1. Both are counted as by `to_number`."""
    if calendar == PLAIN:
        return match_numbers(have, want)
    index = nearest(have, want)
    return np.where(np.abs(have[index] - want) < 1, index, -1)


def shifted(origin: ArrayLike | Date, offsets: np.ndarray) -> np.ndarray:
    """`origin` plus offsets (seconds, or plain numbers), in `origin`'s own form."""
    origin = np.asarray(origin)
    if origin.dtype.kind in "Mm":
        return _shifted_exactly(origin, offsets)
    if origin.dtype.kind == "O":
        return np.array([origin.item() + datetime.timedelta(seconds=s) for s in offsets])
    times = np.round(origin.astype(float) + offsets, 12)
    same = times.astype(origin.dtype)
    return same if np.array_equal(same, times) else times


def _shifted_exactly(origin: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """In microseconds where the origin's own units are too coarse, or would wrap round."""
    if (np.abs(seconds) > _FARTHEST).any():
        raise ValueError(f"a time lies {np.nanmax(np.abs(seconds)) / DAY / 365:.3g} years away")
    steps = np.round(seconds * 1e6).astype("timedelta64[us]")
    times = origin.astype(f"{origin.dtype.kind}8[us]") + steps
    if np.datetime_data(origin.dtype)[0] == "ns":
        fits = np.abs(times[~np.isnat(times)].astype(np.int64)) < _NANOSECOND_RANGE
        within = fits.all() and not (np.abs(seconds) * 1e6 >= _NANOSECOND_RANGE).any()
        return origin + steps if within else times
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
            raise ValueError(f"{what} is no date of the {calendar} calendar: {value!r}") from None
    elif type(value) is datetime.date:
        value = pd.Timestamp(value)
    return float(to_number(value, calendar, what))


def duration(value: object, what: str) -> tuple[float, bool]:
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
    if hasattr(value, "magnitude") and hasattr(value, "to"):  # a quantity of pint's
        return float(value.to("s").magnitude), True
    try:
        return pd.Timedelta(value).total_seconds(), True
    except (ValueError, TypeError):
        raise ValueError(f"{what} must be a length of time such as '6h', not {value!r}") from None


def as_duration(length: float, dated: bool) -> float | str:
    """The inverse of `duration`, in a form that JSON can hold."""
    return f"{round(length * 1e6)}us" if dated else length


def year_phase(seconds: np.ndarray, calendar: str) -> np.ndarray:
    """The share of the year that has passed."""
    return seconds / (DAY * _YEAR_DAYS.get(calendar, 365.2425)) % 1


def cycle_terms(
    seconds: np.ndarray, calendar: str, seasonal: int = 2, daily: int = 2
) -> np.ndarray:
    """The basis (time, term) of a seasonal and a daily cycle, with that many harmonics of each.

    The terms are 1, the cosine and sine of each harmonic of the year, the same of the day, and the
    four products of the two first harmonics.
    """

    def harmonics(phase: np.ndarray, count: int) -> list[np.ndarray]:
        return [f(2 * np.pi * k * phase) for k in range(1, count + 1) for f in (np.cos, np.sin)]

    year = harmonics(year_phase(seconds, calendar), seasonal)
    day = harmonics(seconds / DAY % 1, daily)
    products = [a * b for a in year[:2] for b in day[:2]]
    return np.stack([np.ones(np.shape(seconds)), *year, *day, *products], -1)


def show(value: object) -> str:
    """One time, for a message or a title."""
    time = np.asarray(value)
    if time.dtype.kind == "M":
        return str(time.astype("datetime64[m]")).replace("T", " ")
    return f"{time.item():g}" if time.dtype.kind in "fiu" else str(time.item())[:16]


def show_duration(length: float, dated: bool) -> str:
    """A length of time, for a message."""
    if not dated:
        return f"{length:g}"
    return f"{length / 3600:g} h" if length >= 3600 else f"{length / 60:g} min"
