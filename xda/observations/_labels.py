"""The labels of reports: their own times, and their kinds of level."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf

# The attributes of a level of each kind. The last three kinds have no units.
LEVEL_KINDS: dict[str, dict[str, str]] = {
    "pressure": {"standard_name": "air_pressure", "units": "Pa"},
    "height": {"standard_name": "altitude", "units": "m", "positive": "up"},
    "depth": {"standard_name": "depth", "units": "m", "positive": "down"},
    "sea pressure": {"standard_name": "sea_water_pressure", "units": "dbar"},
    "model level": {},
    "scale height": {},
    "surface": {},
}
_LABELS = ("time", "valid_time", "datetime", "level", "plev", "pressure_level", "station")
_OWN_TIME = re.compile(
    r"obs|^ob_|acqui|report|measur|sampl|scan|pixel|valid|^(date_?)?time", re.IGNORECASE
)
_OFFSET = re.compile(r"(^|_)dtime$|time_?offset|delta_?time", re.IGNORECASE)


def with_labels(values: xr.Dataset) -> xr.Dataset:
    """Times, levels and ids as coordinates, however they were stored, with times in UTC."""
    labels = (*_LABELS, "level_kind")
    values = values.set_coords([k for k in values.data_vars if str(k).lower() in labels])
    in_utc = {
        name: (coord.dims, pd.DatetimeIndex(coord.to_pandas()).tz_convert(None).values)
        for name, coord in values.coords.items()
        if isinstance(coord.dtype, pd.DatetimeTZDtype)
    }
    return values.assign_coords(in_utc)


def with_own_times(ds: xr.Dataset) -> xr.Dataset:
    """`ds` with each report's own time, where it has one beside the nominal time of them all."""
    nominal = cf.find_time_name(ds.set_coords([k for k in ds.data_vars if k == "time"]))
    if nominal is None or ds[nominal].dtype.kind != "M":
        return ds
    for name, variable in ds.variables.items():
        times = _report_times(str(name), variable, ds.variables[nominal])
        if times is not None:
            valid_time = xr.Variable(times.dims, times.values, {"standard_name": "time"})
            ds = ds.drop_vars([name, nominal]).assign_coords(valid_time=valid_time)
            if ds.sizes.get("time") == 1:
                ds = ds.squeeze("time")
            return ds if "time" in ds.dims else ds.rename(valid_time="time")
    return ds


def _report_times(name: str, variable: xr.Variable, nominal: xr.Variable) -> xr.Variable | None:
    """Each report's time, if this variable holds it or its offset from the `nominal` time."""
    if set(variable.dims) <= set(nominal.dims):
        return None
    if variable.dtype.kind == "M" and not name.endswith(("_bnds", "_bounds")):
        is_time = variable.attrs.get("standard_name") == "time" or _OWN_TIME.search(name)
        return variable if is_time and nominal.size == 1 else None
    offsets = _as_durations(variable) if _OFFSET.search(name) else None
    return None if offsets is None else nominal.to_base_variable() + offsets


def _as_durations(variable: xr.Variable) -> xr.Variable | None:
    if variable.dtype.kind == "m":
        return variable
    units = cf.units_of(variable) or "s"
    if variable.dtype.kind not in "fiu" or not cf.compatible(units, "s"):
        return None
    seconds = cf.convert(variable.values.astype(float), units, "s", "the times")
    durations = pd.to_timedelta(seconds.ravel(), "s").to_numpy()
    return xr.Variable(variable.dims, durations.reshape(variable.shape))


def kind_of_level(level: xr.DataArray) -> str:
    """The kind of a vertical coordinate, as far as its attributes tell."""
    units = cf.vertical_units(level)
    if cf.compatible(units, "Pa"):
        at_sea = "sea" in str(level.attrs.get("standard_name")) or units in ("dbar", "decibar")
        return "sea pressure" if at_sea else "pressure"
    if cf.is_depth(level):
        return "depth"
    return "height" if cf.compatible(units, "m") else ""


def kinds_in(values: xr.Dataset) -> list[str]:
    """The distinct entries of `level_kind`, if the reports have that label."""
    if "level_kind" not in values.coords:
        return []
    return [str(kind) for kind in pd.unique(np.ravel(values["level_kind"].values))]
