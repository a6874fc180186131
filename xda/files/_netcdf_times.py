"""Moving the time of a NetCDF file on, in whichever ways its model keeps it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xda import cf

if TYPE_CHECKING:
    import netCDF4

    Variables = Mapping[str, netCDF4.Variable]


def advance(file: netCDF4.Dataset, seconds: float) -> None:
    """Move every valid time by some seconds: a lead time if there is one, and else the dates."""
    variables = file.variables
    lead = _lead_name(variables)
    for name, stored in variables.items():
        if name in cf.STAMP_NAMES and (stored.dtype is str or stored.dtype.kind == "S"):
            _advance_text(stored, seconds, file)
        elif _text(stored, "units").startswith("day as"):
            _advance_digits(stored, seconds)
        elif _counts_valid_time(stored, variables, lead):
            _advance_count(stored, seconds, variables)


def _text(stored: netCDF4.Variable, attribute: str) -> str:
    return str(getattr(stored, attribute, ""))


def _lead_name(variables: Variables) -> str | None:
    durations = {
        name: ((), 0.0, stored.__dict__)
        for name, stored in variables.items()
        if cf.compatible(_text(stored, "units"), "s")
    }
    return cf.find_lead(xr.Dataset(coords=durations))


def _counts_valid_time(stored: netCDF4.Variable, variables: Variables, lead: str | None) -> bool:
    """Whether a variable's numbers grow with the valid time. A forecast's start does not."""
    standard_name = _text(stored, "standard_name")
    if "reference" in standard_name:
        return False
    if lead and stored.name not in (lead, "valid_time") and standard_name != "time":
        return False
    if " since " in _text(stored, "units"):
        return _is_clock(stored, variables)
    return stored.name in (lead, "XTIME")


def _is_clock(stored: netCDF4.Variable, variables: Variables) -> bool:
    """Whether a variable of dates is the state's own time or its bounds, and no other date."""
    labels = " ".join(
        _text(other, key) for other in variables.values() for key in ("coordinates", "bounds")
    )
    named = stored.name in (*stored.dimensions, *labels.split(), "time", "valid_time")
    marked = _text(stored, "standard_name") == "time" or _text(stored, "axis") == "T"
    return named or marked or ("time" in stored.name.lower() and stored.shape in ((1,), (1, 2)))


def _advance_text(stored: netCDF4.Variable, seconds: float, file: netCDF4.Dataset) -> None:
    """WRF's and MPAS's time, such as `2024-02-28_06:00:00`."""
    if stored.dtype is str:
        stored[0] = cf.later_stamp(stored[0], seconds, file.__dict__)
        return
    text = cf.later_stamp(stored[...].tobytes().decode(), seconds, file.__dict__)
    padded = text.ljust(stored.shape[-1]).encode()
    stored[...] = np.frombuffer(padded, "S1").reshape(stored.shape)


def _advance_digits(stored: netCDF4.Variable, seconds: float) -> None:
    """ICON's time, such as 20240228.25."""
    day, share = divmod(float(np.ravel(stored[...])[0]), 1)
    date = pd.Timestamp(f"{day:08.0f}") + pd.Timedelta(seconds=round(cf.DAY * share + seconds))
    stored[...] = int(f"{date:%Y%m%d}") + (date - date.normalize()) / pd.Timedelta(days=1)


def _advance_count(stored: netCDF4.Variable, seconds: float, variables: Variables) -> None:
    """A lead time, or a time since some date. Where integers cannot hold it, that date moves."""
    units = _text(stored, "units")
    unit, since, _ = units.partition(" since ")
    step = cf.convert(seconds, "s", unit or "minute", repr(stored.name))
    if step % 1 and np.dtype(stored.dtype).kind != "f":
        if not since:
            raise ValueError(f"{stored.name!r} counts whole {units}, so it cannot move by {step:g}")
        origin = cftime.num2date(step, units, getattr(stored, "calendar", "standard"))
        stored.units = f"{unit} since {origin}"
        return
    stored[...] = stored[...] + step
    bounds = variables.get(_text(stored, "bounds"))
    if bounds is not None and " since " not in _text(bounds, "units"):  # else it has its own turn
        bounds[...] = bounds[...] + step
