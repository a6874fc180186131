"""Choosing one variable, time and level to draw."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import xarray as xr

from xda import cf
from xda.support import listing


def at_time(ds: xr.Dataset, time: object) -> tuple[xr.Dataset, str]:
    """`ds` at one time, by default its last, and that time as text."""
    axis = cf.find_time(ds)
    if axis is None:
        return ds, ""
    index = len(axis.values) - 1
    if time is not None:
        calendar = cf.calendar_of(axis.values)
        numbers = cf.to_number(axis.values)
        (index,) = cf.match_times(numbers, np.r_[cf.parse_time(time, calendar, "time")], calendar)
        that_day = [k for k, t in enumerate(axis.values) if cf.show(t).startswith(f"{time} ")]
        if index < 0 and len(that_day) != 1:
            span = f"{cf.show(axis.values[0])} to {cf.show(axis.values[-1])}"
            raise ValueError(f"there is no time {time}; the {len(numbers)} times run from {span}")
        index = that_day[0] if index < 0 else index
    label = cf.show(axis.values[index])
    if cf.calendar_of(axis.values) == cf.PLAIN:
        label = f"time {label}"
    return ds.isel({axis.dim: index}) if axis.dim else ds, label


def at_labels(
    array: xr.DataArray, labels: Mapping[str, object], keep: Collection[Hashable]
) -> tuple[xr.DataArray, list[str]]:
    """`array` with only the dimensions `keep` left, and the chosen labels as text."""
    notes = []
    for name, label in labels.items():
        levels = cf.vertical_dims(array) + cf.find_all(array, "vertical") if name == "level" else []
        dim = name if name in array.coords or name in array.dims else next(iter(levels), None)
        if dim is None:
            raise ValueError(f"{array.name!r} has no dimension {name!r}, only {array.dims}")
        coord = array[dim]
        attrs = dict(array[dim].attrs)
        if coord.dtype.kind in "fiu":
            label, units = cf.split(label, name)
            attrs["units"] = units or cf.vertical_units(coord) or ""
        (index,) = cf.match_labels(coord, xr.DataArray(label, attrs=attrs))
        if index < 0:
            raise ValueError(f"there is no {dim} {label}, only {listing(coord.values.ravel(), 16)}")
        array = array.isel({coord.dims[0]: [index]}) if coord.ndim else array
    for dim in [str(d) for d in array.dims if d not in keep]:
        if array.sizes[dim] > 1:
            key = "level" if dim in cf.vertical_dims(array) else dim
            raise ValueError(f"choose one {dim} of {listing(array[dim].values, 16)}, by {key}=...")
        array = array.isel({dim: 0})
        if dim in array.coords:
            value = array[dim].values
            units = cf.vertical_units(array[dim])
            text = f"{value:g}" if value.dtype.kind in "fiu" else str(value)
            level = units and cf.plays(dim, array[dim].variable, "vertical")
            notes.append(f"{text} {units}" if level else f"{dim} {text}")
    return array, notes


def one_variable(ds: xr.Dataset, variable: str | None) -> str:
    """The variable asked for, or the only one that there is."""
    names = cf.state_names(ds)
    if variable is None and len(names) == 1:
        return names[0]
    if variable not in ds.data_vars:
        asked = "name a variable" if variable is None else f"there is no variable {variable!r}"
        raise ValueError(f"{asked}; the Dataset has {listing(names, 20)}")
    return str(variable)
