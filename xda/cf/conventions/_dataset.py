"""Any labelled object as a Dataset whose positions and times are plain coordinates."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.cf._axes import POSITION_ATTRS, Labelled, find, find_member, plays, value_names
from xda.cf._periods import without_period
from xda.cf._time import HOURLY_LEADS, LEADS, START, find_cube, find_lead, find_time, find_time_name
from xda.cf._units import units_attr, units_of
from xda.cf.conventions._buckets import with_totals
from xda.cf.grids._meshes import with_mesh_positions
from xda.cf.grids._staggering import with_staggered_positions

_STACK = "variable"  # earth2studio's dimension
# That package's names state no units.
_UNITS = {
    r"t\d+|[td]2m|sst|skt": "K",
    r"[uv]\d+m?": "m s-1",
    r"msl|sp": "Pa",
    r"z\d*": "m2 s-2",
    r"q\d+": "kg kg-1",
    r"r\d+": "%",
    r"tp\d*": "m",
    r"tcwv?": "kg m-2",
    r"w\d+": "Pa s-1",
}
_LEAD_UNITS = re.compile(r"(?<![a-z])(second|minute|hour|day|month)s?(?![a-z])", re.IGNORECASE)
_DAYS = "day as %Y%m%d.%f"  # ICON's and CDO's units of time


def as_dataset(obj: Labelled, what: str) -> xr.Dataset:
    """`obj` as a Dataset in which the rest of xda finds its variables, positions and times."""
    stack = _stack_of(obj)
    if stack is not None:
        obj = _unstacked(obj, stack)
    if isinstance(obj, xr.DataArray):
        obj = obj.to_dataset(name="value" if obj.name is None else obj.name)
    if not isinstance(obj, xr.Dataset):
        raise TypeError(f"{what} must be an xarray Dataset, not {type(obj).__name__}")
    # xarray can do nothing with a variable that has one dimension twice.
    twice = [k for k, v in obj.variables.items() if len(set(v.dims)) < v.ndim]
    if twice:
        obj = obj.drop_vars(twice)
    obj = with_totals(_with_lead(_with_dates(obj)))
    return with_staggered_positions(_with_positions(with_mesh_positions(obj)))


def _with_positions(ds: xr.Dataset) -> xr.Dataset:
    """Make coordinates of longitudes and latitudes that were stored as data variables."""
    for role in POSITION_ATTRS:
        positions = [k for k, v in ds.data_vars.variables.items() if plays(k, v, role)]
        if positions and find(ds, role) is not None:  # beside a grid's, a position may be state
            named = [
                k for k in positions if re.fullmatch(r"X(LONG|LAT)_[UV]|l(on|at)(s|_\w+)", str(k))
            ]
            positions = [k for k in named if find_member(ds) not in ds[k].dims]
        if positions:
            ds = ds.set_coords([k for k in positions if k in value_names(ds)])
    return ds


def _with_dates(ds: xr.Dataset) -> xr.Dataset:
    for name, coord in ds.coords.variables.items():
        if coord.attrs.get("units") == _DAYS:
            days, share = np.divmod(coord.values.ravel(), 1)
            dates = pd.to_datetime([f"{day:08.0f}" for day in days], format="%Y%m%d")
            dates += pd.to_timedelta(np.round(86400 * share), "s")
            attrs = {k: v for k, v in coord.attrs.items() if k not in ("units", "calendar")}
            ds = ds.assign_coords(
                {name: (coord.dims, dates.to_numpy().reshape(coord.shape), attrs)}
            )
    return ds


def _with_lead(ds: xr.Dataset) -> xr.Dataset:
    """Give a lead time the units that its name states. Raise if it needs some, and has none."""
    for name, coord in ds.coords.variables.items():
        surely_lead = bool(re.match("lead|forecast_period", str(name)))
        if coord.dtype.kind not in "fiu" or units_of(coord) or not (surely_lead or name in LEADS):
            continue
        units = _lead_units(name, coord)
        if units:
            attrs = coord.attrs | {"units": units}
            if name not in LEADS:
                attrs["standard_name"] = "forecast_period"
            ds = ds.assign_coords({name: (coord.dims, coord.values, attrs)})
        elif coord.values.any():
            _check_lead_unneeded(ds, name, surely_lead)
    return ds


def _lead_units(name: Hashable, coord: xr.Variable) -> str | None:
    if name in HOURLY_LEADS:
        return "h"
    match = _LEAD_UNITS.search(f"{name} {coord.attrs.get('long_name', '')}")
    return match[1].lower() if match else None


def _check_lead_unneeded(ds: xr.Dataset, name: Hashable, surely_lead: bool) -> None:
    """Raise if a lead time without units would have to be added to a date."""
    time = find_time_name(ds)
    if not time or find_lead(ds):
        return
    title = f"{time} {ds[time].attrs.get('standard_name')}"
    valid = "valid" in time or title.endswith(" time")
    # A `step` may only count, unless the time beside it is called a start.
    if not valid and ds[time].dtype.kind in "MO" and (surely_lead or START.search(title)):
        raise ValueError(
            f"{name!r} has no units, so it cannot be added to {time!r}: give it some, as "
            f"in ds[{name!r}].attrs['units'] = 'h', or drop it if {time!r} is the valid one"
        )


def _stack_of(obj: object) -> xr.DataArray | None:
    """The one array that holds all variables, if `obj` is laid out as earth2studio's are."""
    if not isinstance(obj, Labelled) or not {_STACK, "lead_time"} <= set(obj.coords):
        return None
    arrays = [obj] if isinstance(obj, xr.DataArray) else list(obj.data_vars.values())
    stacked = [array for array in arrays if _STACK in array.dims]
    return stacked[0] if len(stacked) == 1 and obj[_STACK].dtype.kind in "UO" else None


def is_stacked(obj: object) -> bool:
    """Whether one array holds all of an object's variables."""
    return _stack_of(obj) is not None


def stacked_units(name: str) -> str | None:
    """The units of one of earth2studio's variables."""
    name = without_period(name)
    return next((units for pattern, units in _UNITS.items() if re.fullmatch(pattern, name)), None)


def _unstacked(obj: Labelled, stack: xr.DataArray) -> xr.Dataset:
    ds = stack.to_dataset(_STACK).assign_attrs(obj.attrs)
    for name, variable in ds.data_vars.variables.items():
        variable.attrs = units_attr(stacked_units(str(name)))
    if isinstance(obj, xr.DataArray):
        return ds
    return ds.assign({k: v for k, v in obj.data_vars.variables.items() if k != stack.name})


def single_start(obj: Labelled) -> str | None:
    """The dimension of one forecast's start, if it has length 1 beside several lead times."""
    cube = find_cube(obj)
    return cube[0] if cube and obj.sizes[cube[0]] == 1 < obj.sizes[cube[1]] else None


def laid_out_like(ds: xr.Dataset, given: Labelled) -> Any:
    """`ds` with the `single_start` of the object `given`, and as one array if that was one."""
    start = single_start(given)
    if start in ds.coords and start not in ds.dims:
        along = [k for k in ds.data_vars if _has_dim(given, k, start)]
        ds = ds.assign(ds[along].expand_dims(start))
    stack = _stack_of(given)
    if stack is None:
        return ds
    names = [name for name in stack[_STACK].values.tolist() if name in ds]
    array = ds[names].to_dataarray(_STACK, stack.name)
    array = array.transpose(..., *(dim for dim in stack.dims if dim in array.dims))
    if isinstance(given, xr.DataArray):
        return array
    return ds.drop_vars(names).assign(
        {stack.name: array.drop_attrs(deep=False).assign_attrs(stack.attrs)}
    )


def _has_dim(given: Labelled, name: Hashable, dim: Hashable) -> bool:
    """Whether a variable that came from `given` lay along `dim` there."""
    return dim in (given[name] if name in getattr(given, "data_vars", ()) else given).dims


def moving_dim(ds: xr.Dataset) -> str | None:
    """The time dimension, if the grid's positions change along it, as a moving nest's do."""
    positions = [find(ds, role) for role in POSITION_ATTRS]
    names = [name for name in positions if name and ds[name].ndim > 2]
    time = find_time(ds) if names else None
    if time is None or time.dim is None:
        return None
    timed = [ds.variables[k] for k in names if time.dim in ds[k].dims]
    return time.dim if any((abs(v - v.isel({time.dim: -1})) > 0).any() for v in timed) else None
