"""Times as WRF and MPAS keep them: text such as `2024-02-28_06:00:00`."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import cftime
import numpy as np
import xarray as xr

STAMP_NAMES = ("Times", "xtime")
_STAMP = re.compile(r"\s*(\d+)-(\d\d?)-(\d\d?)[_T ](\d\d?)[:.](\d\d)(?:[:.](\d\d))?")
_STANDARD = "proleptic_gregorian"
# By MPAS's attribute `config_calendar_type`.
_CALENDARS = {"gregorian_noleap": "noleap", "noleap": "noleap", "360day": "360_day"}
_DATE_TYPES = {  # xarray's indexes want these, and not cftime's plain datetime
    _STANDARD: cftime.DatetimeProlepticGregorian,
    "noleap": cftime.DatetimeNoLeap,
    "360_day": cftime.Datetime360Day,
}
_NANOSECOND_YEARS = range(1678, 2262)  # beyond them, datetime64[ns] wraps round


def stamped_times(ds: xr.Dataset) -> xr.Variable | None:
    """The dates that a Dataset's text states, as datetime64 where that can hold them."""
    name = next((k for k in STAMP_NAMES if k in ds.variables and ds[k].dtype.kind in "SUO"), None)
    if name is None or ds[name].ndim > 1:
        return None
    calendar = _calendar(ds.attrs)
    dates = [_parsed(text, calendar) for text in np.ravel(ds[name].values).astype(str)]
    if calendar == _STANDARD and all(date.year in _NANOSECOND_YEARS for date in dates):
        values = np.array([date.isoformat() for date in dates], "datetime64[ns]")
    else:
        values = np.array(dates)
    return xr.Variable(ds[name].dims, values.reshape(ds[name].shape))


def later_stamp(text: str, seconds: float, attrs: Mapping[Any, object]) -> str:
    """The text for so many seconds later, in the calendar of a file with these attributes."""
    date = _parsed(text, _calendar(attrs)) + datetime.timedelta(seconds=seconds)
    return date.isoformat("_", "seconds")


def _calendar(attrs: Mapping[Any, object]) -> str:
    return _CALENDARS.get(str(attrs.get("config_calendar_type")).strip().lower(), _STANDARD)


def _parsed(text: str, calendar: str) -> cftime.datetime:
    match = _STAMP.match(text)
    if match:
        year, month, day, hour, minute, second = (int(part) for part in match.groups("0"))
        with suppress(ValueError):
            return _DATE_TYPES[calendar](year, month, day, hour, minute, second)
    raise ValueError(f"the model's time {text.strip()!r} is no date of the {calendar} calendar")
