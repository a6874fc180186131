"""Joining opened files: as members, and along their labels."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda import cf

_KEEP: Any = {"coords": "minimal", "combine_attrs": "drop_conflicts"}
Opened = tuple[Path, xr.Dataset]


def grouped(files: list[Opened]) -> list[list[Opened]]:
    """The files in groups of the same variables at the same labels, but for their members."""
    groups: dict[Hashable, list[Opened]] = {}
    for path, ds in files:
        groups.setdefault(_signature(ds), []).append((path, ds))
    return list(groups.values())


def _signature(ds: xr.Dataset) -> Hashable:
    """What the files of an ensemble's members have in common: variables, labels and sizes."""
    of_member = {cf.find_member(ds), member_label(ds)}
    labels = {
        name: coord.values
        for name, coord in ds.coords.variables.items()
        if coord.ndim <= 1 and not of_member & {name, *coord.dims}
    }
    for name in [k for k in labels if cf.roles_of(k, ds.variables[k])]:  # in any precision
        labels[name] = labels[name].astype("f4" if labels[name].dtype.kind in "fiu" else "O")
    lead = cf.find_lead(ds)
    time = cf.find_time(ds) if lead and not ds[lead].ndim else None
    if time and not time.dim:
        # Forecasts of one valid time from different starts are a lagged ensemble.
        labels = {k: v for k, v in labels.items() if k != lead and v.dtype.kind not in "MO"}
        labels["valid_time"] = cf.to_number(time.values)
    contents = {
        (name, str(values.tolist()) if values.dtype.kind == "O" else values.tobytes())
        for name, values in labels.items()
    }
    sizes = {(dim, size) for dim, size in ds.sizes.items() if dim not in of_member}
    return frozenset(ds.data_vars), frozenset(contents), frozenset(sizes)


def member_label(ds: xr.Dataset) -> str | None:
    """The scalar coordinate that says which member a file holds."""
    scalars = {k: v for k, v in ds.coords.variables.items() if not v.ndim}
    as_dims = xr.Dataset(coords={k: (k, [v.values], v.attrs) for k, v in scalars.items()})
    return cf.find_member(as_dims)


def as_members(group: list[Opened]) -> xr.Dataset:
    if len(group) == 1:
        return group[0][1]
    parts = [ds for _, ds in group]
    _check_positions(group)
    dims = [cf.find_member(ds) or member_label(ds) for ds in parts]
    dim = next(filter(None, dims), "member")
    labels = [np.ravel(ds[dim]) for ds in parts if dim in ds.coords]
    fixed = _shared_names(parts, dim)
    names = [
        k
        for k in parts[0].data_vars
        if k not in fixed and (dim not in parts[0].dims or dim in parts[0][k].dims)
    ]
    if not names:
        return parts[0]
    parts = [ds.drop_vars(dim, errors="ignore") for ds in parts]
    joined = xr.concat(parts, dim, data_vars=names, compat="override", join="override", **_KEEP)
    known = np.concatenate(labels or [np.empty(0)])
    distinct = len(set(known.tolist())) == joined.sizes[dim]
    return joined.assign_coords({dim: known if distinct else np.arange(joined.sizes[dim])})


def _shared_names(members: list[xr.Dataset], dim: str) -> set[str]:
    """The variables of which one copy serves all members: constants that are alike in all."""
    first, *others = members
    constants = cf.fixed_names(first)
    time = cf.time_dim(first)
    if time is not None:
        constants |= {str(k) for k, v in first.data_vars.items() if not {time, dim} & set(v.dims)}
    differing = {
        name
        for name in constants & set(cf.value_names(first))
        if not all(ds.variables[name].equals(first.variables[name]) for ds in others)
    }
    return constants - differing


def _check_positions(group: list[Opened]) -> None:
    """Raise if files that look like members lie on different grids."""
    (first, ds), *others = group
    for name in filter(None, (cf.find(ds, role) for role in cf.POSITION_ATTRS)):
        for path, other in others:
            if not np.allclose(ds[name], other[name], rtol=0, atol=1e-4, equal_nan=True):
                raise ValueError(f"{path} and {first} lie on different grids: their {name} differs")


def combined(parts: list[xr.Dataset]) -> xr.Dataset:
    """Datasets of different times, levels or variables, as one."""
    if len(parts) == 1:
        return parts[0]
    by_variables: dict[frozenset[Hashable], list[xr.Dataset]] = {}
    for ds in parts:
        by_variables.setdefault(frozenset(ds.data_vars), []).append(ds)
    counts = {ds.sizes.get(cf.find_member(ds), 1) for ds in parts if cf.find_time(ds) is not None}
    if len(counts) > 1 and len(by_variables) == 1:
        raise ValueError(
            f"some times or levels have {min(counts)} members, and others {max(counts)}"
        )
    whole = _with_nemo_suffixes([_concatenated(alike) for alike in by_variables.values()])
    if len(whole) == 1:
        return whole[0]
    scalar_levels = {k for ds in whole for k in cf.find_all(ds, "vertical") if not ds[k].ndim}
    for name in scalar_levels:
        if not all(name in ds.coords and ds[name].equals(whole[0][name]) for ds in whole):
            whole = [_without_scalar_level(ds, name) for ds in whole]
    return xr.merge(whole, compat="no_conflicts", join="exact", combine_attrs="drop_conflicts")


def _without_scalar_level(ds: xr.Dataset, name: str) -> xr.Dataset:
    """A scalar level belongs to one file's variables, and must not pass to the others'."""
    if name not in ds.coords or ds[name].ndim:
        return ds
    return ds.expand_dims(name) if cf.is_pressure(ds[name]) else ds.drop_vars(name)


def _concatenated(parts: list[xr.Dataset]) -> xr.Dataset:
    """Files of the same variables, along the labels in which they differ."""
    if len(parts) == 1:
        return parts[0]
    parts = _with_scalars_as_dims(parts)
    time = cf.find_time(parts[0])
    if time is not None and time.dim and _counter_restarts(parts, time):
        ordered = sorted(parts, key=lambda ds: np.ravel(ds.variables.get(time.name, 0))[0])
        return xr.concat(
            ordered, time.dim, data_vars="minimal", compat="override", join="exact", **_KEEP
        )
    whole = xr.combine_by_coords(
        parts, compat="no_conflicts", data_vars="minimal", join="exact", **_KEEP
    )
    assert isinstance(whole, xr.Dataset)
    return whole


def _with_scalars_as_dims(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """The files with a dimension for each scalar label in which they differ."""
    first = parts[0].coords.variables
    differing = [
        name
        for name, coord in first.items()
        if not coord.ndim and any(not coord.equals(ds.variables.get(name)) for ds in parts)
    ]
    dims: list[Hashable] = ["valid_time"]
    if not {"time", "step"} <= set(differing):
        dims = [name for name in differing if name != "valid_time" or len(differing) == 1]
    times = [name for name in differing if first[name].dtype.kind in "Mm"]
    for dim in dims:
        along = [name for name in times if name != dim and "valid_time" in (name, dim)]
        fixed = cf.fixed_names(parts[0])
        parts = [_expanded(ds, dim, along, fixed) for ds in parts]
    return parts


def _counter_restarts(parts: list[xr.Dataset], time: cf.TimeAxis) -> bool:
    """Whether the time dimension has the same labels in files of different times."""
    if time.dim == time.name or not time.labelled:
        return False
    counters = {str(ds[time.dim].values) for ds in parts}
    times = {str(ds.variables.get(time.name)) for ds in parts}
    return len(counters) == 1 and len(times) > 1


def _expanded(ds: xr.Dataset, dim: Hashable, along: list[Hashable], fixed: set[str]) -> xr.Dataset:
    """With a scalar coordinate as a dimension, and the coordinates that change with it."""
    out = ds.drop_vars(fixed).expand_dims([dim]).assign({k: ds.variables[k] for k in fixed})
    return out.assign_coords({k: ds.variables[k].set_dims([dim, *ds[k].dims]) for k in along})


def _with_nemo_suffixes(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """NEMO's files of u and v use the tracers' names for other points, so theirs get a suffix."""
    if len(parts) > 1:
        parts = [_with_suffix(ds) for ds in parts]
    for point in "uv":  # and so do their masks
        if not any(f"x_{point}" in ds.dims for ds in parts):
            continue
        mask = f"{point}mask"
        for k, ds in enumerate(parts):
            if mask in ds and "x" in ds[mask].dims:
                parts[k] = ds.assign({mask: ds[mask].rename(x=f"x_{point}", y=f"y_{point}")})
    return parts


def _with_suffix(ds: xr.Dataset) -> xr.Dataset:
    title = str(ds.attrs.get("name"))
    points = [k for k in "uv" if f"depth{k}" in ds.dims or f"grid_{k.upper()}" in title]
    positions = dict(zip(("nav_lon", "nav_lat"), cf.POSITION_ATTRS.values(), strict=True))
    if not points or not set(positions) <= set(ds.coords):
        return ds
    bounds = [name for name in ds.variables if "bounds_" in str(name)]
    names = {*positions, *ds["nav_lon"].dims, *bounds}
    ds = ds.assign_coords({k: ds[k].assign_attrs(attrs).variable for k, attrs in positions.items()})
    return ds.rename({name: f"{name}_{points[0]}" for name in names})
