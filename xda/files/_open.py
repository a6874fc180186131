"""Any number of a model's files as one Dataset."""

import os
from collections.abc import Hashable, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.files._grib import STEP_RANGES, joined_ranges, open_grib
from xda.support import is_zarr, listing, matching

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_KEEP: Any = {"coords": "minimal", "combine_attrs": "drop_conflicts"}
DEFAULT_FILL = 9.9e36  # just below what NetCDF holds where no float was ever written
_NEMO_MESH = ("tmask", "umask", "vmask", "e1t", "e2t")  # what is needed of mesh_mask.nc


def open_ensemble(paths: Paths) -> xr.Dataset:
    """Open NetCDF, Zarr or GRIB files lazily, as one Dataset.

    Files that hold the same variables at the same labels are members, in the order given. Others
    are combined by their labels: times, levels, further variables, or a mesh with its masks. A
    single state comes back without members, and `xda.ensemble` can repeat it.

    In GRIB, the control and the perturbed members are joined. Where one name occurs on several
    kinds of level, the pressure levels keep it and the others get a suffix, as in `t_tropopause`.

    Args:
        paths: a path, a pattern whose files are taken in sorted order, or a list of these.

    Example:
        >>> for k in range(3):
        ...     xr.Dataset({"t": ("x", [280.0 + k])}, {"x": [0]}).to_netcdf(f"member{k}.nc")
        >>> xda.open_ensemble("member*.nc").t.values.ravel()
        array([280., 281., 282.])
    """
    files = [(path, _without_fill(open_one(path, chunks={}))) for path in files_of(paths)]
    groups = grouped(_in_common_units(files))
    parts = [_as_members(group) for group in groups]
    try:
        return _with_step_ranges(cf.as_dataset(_combined(parts), "the files"), groups)
    except ValueError as error:
        names = listing(str(group[0][0]) for group in groups)
        sets = [set(ds.data_vars) - cf.fixed_names(ds) for ds in parts]
        odd = {k for a, b in combinations(sets, 2) if a & b for k in a ^ b}
        reason = f"only some of them hold {listing(sorted(map(str, odd)))}" if odd else error
        raise ValueError(f"the files {names} do not fit together: {reason}") from None


def opened(ds: Any) -> Any:
    """What `open_ensemble` makes of paths; anything else as it is."""
    items = ds if isinstance(ds, list | tuple) and ds else [ds]
    return open_ensemble(ds) if all(isinstance(k, str | os.PathLike) for k in items) else ds


def files_of(paths: Paths) -> list[Path]:
    """The files that some paths and patterns name."""
    items = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise TypeError(f"give a path, a pattern or a list of these, not {type(paths).__name__}")
    # cfgrib leaves its indices beside the files that it has read.
    files = [path for item in items for path in matching(item) if path.suffix != ".idx"]
    for path in files:
        if path.is_dir() and not is_zarr(path):
            raise ValueError(f"{path} is a folder: name its files, as in '{path / '*.nc'}'")
    return files


def open_one(path: Path, **options: Any) -> xr.Dataset:
    """One file, with its times as a coordinate."""
    ds = open_grib(path) if cf.is_grib(path) else cf.open_dataset(path, **options)
    if not ds.data_vars:
        hint = "; if it holds reports, use xda.read_observations" * (
            "ObsValue" in cf.netcdf_names(path)
        )
        raise ValueError(f"{path} holds no fields{hint}")
    if "tmask" in ds and "glamt" in ds:
        mesh = ds[[k for k in _NEMO_MESH if k in ds]].reset_coords(drop=True)
        return mesh.squeeze(
            [d for d in ("time_counter", "t") if d in mesh.dims], drop=True
        ).drop_attrs()
    ds = cf.as_dataset(ds, str(path))
    ds = ds.assign_coords({k: v.compute() for k, v in ds.coords.variables.items() if v.chunks})
    times = cf.stamped_times(ds)
    if times is None or times.ndim != 1 or times.dims[0] in ds.coords:
        return ds
    return ds.assign_coords({times.dims[0]: times})


Opened = tuple[Path, xr.Dataset]


def _with_step_ranges(ds: xr.Dataset, groups: list[list[Opened]]) -> xr.Dataset:
    """With the periods that all the files state for each of GRIB's sums."""
    for name, variable in ds.data_vars.variables.items():
        stated = [
            [one[name].attrs.get(STEP_RANGES, "") for _, one in group]
            for group in groups
            if name in group[0][1]
        ]
        if any(map(any, stated)):
            variable.attrs[STEP_RANGES] = joined_ranges(stated)
    return ds


def _without_fill(ds: xr.Dataset) -> xr.Dataset:
    """With NaN where a variable that names no fill value has NetCDF's own."""
    unmarked = {
        k: v.copy(data=v.where(v < DEFAULT_FILL).data)
        for k, v in ds.data_vars.variables.items()
        if v.chunks and v.dtype.kind == "f" and "_FillValue" not in v.encoding
    }
    return ds.assign(unmarked) if unmarked else ds


def _in_common_units(files: list[Opened]) -> list[Opened]:
    """Each variable in the units of the first file that states any."""
    usual: dict[Hashable, str] = {}
    out = []
    for path, ds in files:
        for name, variable in ds.variables.items():
            own = cf.units_of(variable)
            if own and variable.dtype.kind in "fiu" and usual.setdefault(name, own) != own:
                values = cf.convert(
                    variable.to_base_variable(), own, usual[name], f"{name!r} in {path}"
                )
                new = {name: (variable.dims, values.data, variable.attrs | {"units": usual[name]})}
                ds = ds.assign_coords(new) if name in ds.coords else ds.assign(new)
        out.append((path, ds))
    return out


def grouped(files: list[Opened]) -> list[list[Opened]]:
    """The files in groups of the same variables at the same labels, but for their members."""
    groups: dict[Any, list[Opened]] = {}
    for path, ds in files:
        own = {cf.find_member(ds), member_label(ds)}
        labels = {
            k: v.values for k, v in ds.coords.items() if v.ndim <= 1 and not own & {k, *v.dims}
        }
        for name in [k for k in labels if cf.roles_of(k, ds.variables[k])]:
            labels[name] = labels[name].astype("f4" if labels[name].dtype.kind in "fiu" else "O")
        lead = cf.find_lead(ds)
        if lead and not ds[lead].ndim and (time := cf.find_time(ds)) and not time.dim:
            # Forecasts of one valid time from different starts are a lagged ensemble.
            labels = {k: v for k, v in labels.items() if k != lead and v.dtype.kind not in "MO"}
            labels["valid_time"] = cf.to_number(time.values)
        key = {
            (k, str(v.tolist()) if v.dtype.kind == "O" else v.tobytes()) for k, v in labels.items()
        }
        sizes = {dim: size for dim, size in ds.sizes.items() if dim not in own}
        alike = frozenset(ds.data_vars), frozenset(key), frozenset(sizes.items())
        groups.setdefault(alike, []).append((path, ds))
    return list(groups.values())


def member_label(ds: xr.Dataset) -> str | None:
    """The scalar coordinate that says which member a file holds."""
    scalars = {k: v for k, v in ds.coords.variables.items() if not v.ndim}
    each = xr.Dataset(coords={k: (k, [v.values], v.attrs) for k, v in scalars.items()})
    return cf.find_member(each)


def _as_members(group: list[Opened]) -> xr.Dataset:
    if len(group) == 1:
        return group[0][1]
    parts = [ds for _, ds in group]
    _check_positions(group)
    dims = [cf.find_member(ds) or member_label(ds) for ds in parts]
    dim = next(filter(None, dims), "member")
    labels = [np.ravel(ds[dim]) if dim in ds.coords else None for ds in parts]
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
    known = np.concatenate([own for own in labels if own is not None] or [np.empty(0)])
    distinct = len(set(known.tolist())) == joined.sizes[dim]
    return joined.assign_coords({dim: known if distinct else np.arange(joined.sizes[dim])})


def _shared_names(members: list[xr.Dataset], dim: str) -> set[str]:
    """The variables of which one copy serves all members: constants that are alike in all."""
    first, *others = members
    constants = cf.fixed_names(first)
    if (time := cf.time_dim(first)) is not None:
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


def _combined(parts: list[xr.Dataset]) -> xr.Dataset:
    if len(parts) == 1:
        return parts[0]
    counts = {ds.sizes.get(cf.find_member(ds), 1) for ds in parts if cf.find_time(ds) is not None}
    if len(counts) > 1 and len({frozenset(ds.data_vars) for ds in parts}) == 1:
        raise ValueError(
            f"some times or levels have {min(counts)} members, and others {max(counts)}"
        )
    alike: dict[frozenset[Hashable], list[xr.Dataset]] = {}
    for ds in parts:
        alike.setdefault(frozenset(ds.data_vars), []).append(ds)
    whole = _with_own_grids([_concatenated(each) for each in alike.values()])
    if len(whole) == 1:
        return whole[0]
    # A scalar level belongs to one file's variables, and must not pass to the others'.
    scalars = {k for ds in whole for k in cf.find_all(ds, "vertical") if not ds[k].ndim}
    for name in [
        k for k in scalars if not all(k in ds.coords and ds[k].equals(whole[0][k]) for ds in whole)
    ]:
        whole = [
            ds
            if name not in ds.coords or ds[name].ndim
            else ds.expand_dims(name)
            if cf.is_pressure(ds[name])
            else ds.drop_vars(name)
            for ds in whole
        ]
    return xr.merge(whole, compat="no_conflicts", join="exact", combine_attrs="drop_conflicts")


def _concatenated(parts: list[xr.Dataset]) -> xr.Dataset:
    """Files of the same variables, along the labels in which they differ."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0].coords.variables
    differing = [
        k
        for k, v in first.items()
        if not v.ndim and any(not v.equals(ds.variables.get(k)) for ds in parts)
    ]
    valid: list[Hashable] = ["valid_time"] * ({"time", "step"} <= set(differing))
    for dim in valid or [k for k in differing if k != "valid_time" or len(differing) == 1]:
        along = [
            k
            for k in differing
            if k != dim and "valid_time" in (k, dim) and first[k].dtype.kind in "Mm"
        ]
        fixed = cf.fixed_names(parts[0])
        parts = [_expanded(ds, dim, along, fixed) for ds in parts]
    time = cf.find_time(parts[0])
    if (
        time is not None
        and time.dim
        and time.dim != time.name
        and time.labelled
        and len({str(ds[time.dim].values) for ds in parts}) == 1
    ):
        # A counter that starts anew in each file says nothing of their order.
        ordered = sorted(parts, key=lambda ds: np.ravel(ds.variables.get(time.name, 0))[0])
        if len({str(ds.variables.get(time.name)) for ds in parts}) > 1:
            return xr.concat(
                ordered, time.dim, data_vars="minimal", compat="override", join="exact", **_KEEP
            )
    combined: Any = xr.combine_by_coords(
        parts, compat="no_conflicts", data_vars="minimal", join="exact", **_KEEP
    )
    return combined


def _expanded(ds: xr.Dataset, dim: Hashable, along: list[Hashable], fixed: set[str]) -> xr.Dataset:
    """With a scalar coordinate as a dimension, and the coordinates that change with it."""
    out = ds.drop_vars(fixed).expand_dims([dim]).assign({k: ds.variables[k] for k in fixed})
    return out.assign_coords({k: ds.variables[k].set_dims([dim, *ds[k].dims]) for k in along})


def _with_own_grids(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """NEMO's files of u and v use the tracers' names for other points, so theirs get a suffix."""
    out = []
    for ds in parts:
        point = next(
            (
                k
                for k in "uv"
                if f"depth{k}" in ds.dims or f"grid_{k.upper()}" in str(ds.attrs.get("name"))
            ),
            None,
        )
        if point and len(parts) > 1 and {"nav_lon", "nav_lat"} <= set(ds.coords):
            names = {
                "nav_lon",
                "nav_lat",
                *ds["nav_lon"].dims,
                *(k for k in ds.variables if "bounds_" in str(k)),
            }
            each = zip(("nav_lon", "nav_lat"), cf.POSITION_ATTRS.values(), strict=True)
            ds = ds.assign_coords({k: ds[k].assign_attrs(attrs).variable for k, attrs in each})
            ds = ds.rename({name: f"{name}_{point}" for name in names})
        out.append(ds)
    for point in "uv":  # and so do their masks
        if any(f"x_{point}" in ds.dims for ds in out):
            mask, dims = f"{point}mask", {"x": f"x_{point}", "y": f"y_{point}"}
            out = [
                ds.assign({mask: ds[mask].rename(dims)})
                if mask in ds and "x" in ds[mask].dims
                else ds
                for ds in out
            ]
    return out
