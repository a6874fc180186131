"""Any number of a model's files as one Dataset."""

import os
from collections.abc import Hashable, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import xarray as xr

from xda import cf
from xda.files._combine import (
    Opened,
    as_members,
    combined,
    grouped,
)
from xda.files._grib import STEP_RANGES, joined_ranges, open_grib
from xda.support import is_zarr, listing, matching

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
DEFAULT_FILL = 9.9e36  # just below what NetCDF holds where no float was ever written
_NEMO_MESH = ("tmask", "umask", "vmask", "e1t", "e2t")  # what is needed of mesh_mask.nc


def open_ensemble(paths: Paths) -> xr.Dataset:
    """Open NetCDF, Zarr or GRIB files lazily, as one Dataset.

    Files that hold the same variables at the same labels are members, in the order given. Others
    are combined by their labels: times, levels, further variables, or a mesh with its masks. A
    single state comes back without members, and `xda.ensemble` can repeat it.

    In GRIB, the control and the perturbed members are joined. Where one name occurs on several
    kinds of level, the pressure levels keep it and the others get a suffix, as in `t_tropopause`.

    A variable is NaN on levels that it lacks. Of several sums in GRIB that end together, the
    shortest is read, and the attribute `GRIB_stepRange` lists the periods. Each variable gets the
    units of the first file. WRF's buckets are poured back, so that `RAINNC` is the total. With
    NEMO's files of u and v, those grids' names get `_u` and `_v`.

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
    parts = [as_members(group) for group in groups]
    try:
        return _with_step_ranges(cf.as_dataset(combined(parts), "the files"), groups)
    except ValueError as error:
        names = listing(str(group[0][0]) for group in groups)
        sets = {frozenset(ds.data_vars) - cf.fixed_names(ds) for ds in parts}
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
        hint = ""
        if "ObsValue" in cf.netcdf_names(path):
            hint = "; if it holds reports, use xda.read_observations"
        raise ValueError(f"{path} holds no fields{hint}")
    if "tmask" in ds and "glamt" in ds:
        mesh = ds[[k for k in _NEMO_MESH if k in ds]].reset_coords(drop=True)
        times = [dim for dim in ("time_counter", "t") if dim in mesh.dims]
        return mesh.squeeze(times, drop=True).drop_attrs()
    ds = cf.as_dataset(ds, str(path))
    # Labels are read while the file is open, as xarray closes all but the last 128.
    unread = {k: v for k, v in ds.coords.variables.items() if v.chunks or not v.ndim}
    ds = ds.assign_coords({name: coord.compute() for name, coord in unread.items()})
    stamps = cf.stamped_times(ds)
    if stamps is None or stamps.ndim != 1 or stamps.dims[0] in ds.coords:
        return ds
    return ds.assign_coords({stamps.dims[0]: stamps})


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
    converted = []
    for path, ds in files:
        for name, variable in ds.variables.items():
            stated = cf.units_of(variable)
            if stated and variable.dtype.kind in "fiu" and usual.setdefault(name, stated) != stated:
                values = cf.convert(
                    variable.to_base_variable(), stated, usual[name], f"{name!r} in {path}"
                )
                new = {name: (variable.dims, values.data, variable.attrs | {"units": usual[name]})}
                ds = ds.assign_coords(new) if name in ds.coords else ds.assign(new)
        converted.append((path, ds))
    return converted
