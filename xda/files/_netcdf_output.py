"""An analysis written into a copy of one of the prior's NetCDF files or Zarr stores."""

from __future__ import annotations

import shutil
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from xda import cf
from xda.files._netcdf_times import advance
from xda.files._open import DEFAULT_FILL

if TYPE_CHECKING:
    import netCDF4

Index = dict[Hashable, int]
Selection = tuple[int | slice | EllipsisType, ...]
_LIMITS = ("valid_range", "valid_min", "valid_max", "actual_range")


@dataclass(frozen=True, eq=False)
class Patch:
    """New `fields` for one `frame` of a file's times."""

    frame: Index
    fields: dict[str, xr.Variable]


def patched_copy(
    source: Path, target: Path, patches: list[Patch], change: float, left_out: Collection[str]
) -> None:
    """Copy a file, with some `patches`.

    If time is to `change`, by so many seconds, the copy holds the frame of its one patch alone,
    and lacks the variables that are `left_out`.
    """
    if source.is_dir():
        return _patched_store(source, target, patches, change, left_out)

    import netCDF4

    frame = patches[-1].frame
    with cf.netcdf_file(source) as file:
        kind = file.data_model
        several = any(len(file.dimensions[str(dim)]) > 1 for dim in frame)
    if change and (several or left_out):
        with cf.netcdf_file(source) as old, netCDF4.Dataset(target, "w", format=kind) as new:
            old.set_auto_maskandscale(False)
            old.set_auto_chartostring(False)
            _copy_frame(old, new, frame, left_out)
        patches = [Patch(dict.fromkeys(frame, 0), patches[-1].fields)]
    else:
        shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "r+") as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        for patch in patches:
            for name, field in patch.fields.items():
                stored = file.variables[name]
                at = tuple(patch.frame.get(dim, slice(None)) for dim in stored.dimensions)
                _store(stored, at, field)
        if change:
            advance(file, change)


def _copy_frame(
    old: netCDF4.Dataset, new: netCDF4.Dataset, frame: Index, left_out: Collection[str] = ()
) -> None:
    """One frame of a NetCDF group, and of the groups in it."""
    new.setncatts(old.__dict__)
    for name, dim in old.dimensions.items():
        size = 1 if name in frame else len(dim)
        new.createDimension(name, None if dim.isunlimited() else size)
    for name, variable in old.variables.items():
        if name in left_out:
            continue
        attrs = variable.__dict__
        dims = variable.dimensions
        filters = variable.filters() or {}
        fill = attrs.pop("_FillValue", None)
        whole = np.dtype(variable.dtype).kind in "iu"
        options: dict[str, Any] = {
            k: filters[k] for k in ("zlib", "complevel", "shuffle") if k in filters
        }
        if fill is not None and not (whole and abs(float(fill)) >= 2.0**63):
            options["fill_value"] = fill
        stored = new.createVariable(name, variable.dtype, dims, **options)
        stored.setncatts(attrs)
        stored.set_auto_maskandscale(False)
        stored.set_auto_chartostring(False)
        at = tuple([frame[dim]] if dim in frame else slice(None) for dim in dims)
        stored[...] = variable[at or ...]
    for name, group in old.groups.items():
        shared = {dim: k for dim, k in frame.items() if dim not in group.dimensions}
        _copy_frame(group, new.createGroup(name), shared)


def _store(stored: netCDF4.Variable, at: Selection, field: xr.Variable) -> None:
    """Write values as the file packs them."""
    values = field.values.astype(float).reshape(np.shape(stored[at]))
    if np.dtype(stored.dtype).kind == "f":
        _store_floats(stored, at, values)
    else:
        _store_integers(stored, at, values)


def _packing(stored: netCDF4.Variable) -> tuple[float, float]:
    """The scale and the offset from stored numbers to values."""
    return float(getattr(stored, "scale_factor", 1)), float(getattr(stored, "add_offset", 0))


def _fill_value(stored: netCDF4.Variable) -> np.generic | None:
    fill = getattr(stored, "_FillValue", getattr(stored, "missing_value", None))
    return None if fill is None else np.ravel(fill)[0]


def _store_floats(stored: netCDF4.Variable, at: Selection, values: np.ndarray) -> None:
    scale, offset = _packing(stored)
    raw = (values - offset) / scale
    _free_limits(stored, raw)
    gaps: np.generic | np.ndarray | None = _fill_value(stored)
    if gaps is None:  # what was never written stays so
        gaps = np.where(stored[at] > DEFAULT_FILL, stored[at], np.nan)
    stored[at] = np.where(np.isnan(raw), gaps, raw)


def _store_integers(stored: netCDF4.Variable, at: Selection, values: np.ndarray) -> None:
    """If the values outgrow the file's integers, all of the variable is packed anew."""
    kind = np.dtype(stored.dtype)
    unsigned = str(getattr(stored, "_Unsigned", "")).lower() == "true"
    meant: np.dtype = np.dtype(f"u{kind.itemsize}") if unsigned else kind
    span = np.iinfo(meant)
    stated = _fill_value(stored)
    fill = None
    if stated is not None and abs(float(stated.item())) < 2.0**63:
        fill = int(np.array(stated).astype(kind).astype(meant))
    scale, offset = _packing(stored)
    raw = ((values - offset) / scale).round()
    outgrown = ((raw < span.min) | (raw > span.max) | (raw == fill)).any()
    if outgrown and not {"scale_factor", "add_offset"} & set(stored.ncattrs()):
        raise ValueError(f"the analysis of {stored.name!r} does not fit the file's {kind}")
    if outgrown:
        old = np.array(stored[...]).astype(meant)
        every = np.where(old == fill, np.nan, old * scale + offset)
        every[at] = values
        raw = _packed_anew(stored, every, *_usable_range(span, fill))
        at = (...,)
    _free_limits(stored, np.full(1, np.inf) if outgrown else raw)
    stored[at] = np.where(np.isnan(raw), fill or 0, raw).astype(meant).astype(kind)


def _usable_range(span: np.iinfo, fill: int | None) -> tuple[int, int]:
    """The longest run of integers that is clear of the fill value, and of the usual ones."""
    low = span.min + 2
    high = span.max - 1
    if fill is None or not low <= fill <= high:
        return low, high
    return (fill + 1, high) if high - fill > fill - low else (low, fill - 1)


def _packed_anew(stored: netCDF4.Variable, values: np.ndarray, low: int, high: int) -> np.ndarray:
    """The values as numbers from `low` to `high`, whose scale and offset the variable is given."""
    scale = (np.nanmax(values) - np.nanmin(values)) / (high - low) or 1.0
    offset = np.nanmin(values) - low * scale
    stored.setncatts({"scale_factor": np.float64(scale), "add_offset": np.float64(offset)})
    return ((values - offset) / scale).round().clip(low, high)


def _free_limits(stored: netCDF4.Variable, raw: np.ndarray) -> None:
    """Remove the stated limits if they would mask a new value."""
    attrs = stored.__dict__
    separate = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    low, high = attrs.get("valid_range", separate)
    if ((raw < float(low)) | (raw > float(high)) | np.isinf(raw)).any():
        for key in set(_LIMITS) & set(attrs):
            stored.delncattr(key)


def _patched_store(
    source: Path, target: Path, patches: list[Patch], change: float, left_out: Collection[str]
) -> None:
    with cf.open_dataset(source) as ds:
        ds = ds.drop_vars(left_out).load()
    for patch in patches:
        for name, field in patch.fields.items():
            stored = ds.variables[name]
            at = tuple(patch.frame.get(dim, slice(None)) for dim in stored.dims)
            stored.values[at] = field.values.reshape(stored.values[at].shape)
            stored.encoding = {k: v for k, v in stored.encoding.items() if k == "chunks"}
    if change:
        ds = ds.isel({dim: [k] for dim, k in patches[-1].frame.items()})
        time = cf.find_time_name(ds)
        if time:
            later = cf.shifted(np.ravel(ds[time])[0], np.array([change])).reshape(ds[time].shape)
            ds = ds.assign_coords({time: (ds[time].dims, later, ds[time].attrs)})
        for name in [k for k in cf.STAMP_NAMES if k in ds and ds[k].dtype.kind in "SUO"]:
            text = cf.later_stamp(np.ravel(ds[name]).astype(str)[0], change, ds.attrs)
            ds[name] = xr.full_like(ds[name], text)
    version: Literal[2, 3] = 3 if (source / "zarr.json").exists() else 2
    ds.to_zarr(str(target), consolidated=(source / ".zmetadata").exists(), zarr_format=version)
