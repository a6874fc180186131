"""An analysis written into a copy of one of the prior's NetCDF files or Zarr stores."""

import shutil
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.files._open import DEFAULT_FILL

Index = dict[Hashable, int]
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
            _advance(file, change)


def _copy_frame(old: Any, new: Any, frame: Index, left_out: Collection[str] = ()) -> None:
    """One frame of a NetCDF group, and of the groups in it."""
    new.setncatts(old.__dict__)
    for name, dim in old.dimensions.items():
        new.createDimension(name, None if dim.isunlimited() else 1 if name in frame else len(dim))
    for name, variable in old.variables.items():
        if name in left_out:
            continue
        attrs, dims, filters = variable.__dict__, variable.dimensions, variable.filters() or {}
        fill = attrs.pop("_FillValue", None)
        whole = np.dtype(variable.dtype).kind in "iu"
        options = {k: filters[k] for k in ("zlib", "complevel", "shuffle") if k in filters}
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


def _store(stored: Any, at: tuple[Any, ...], field: xr.Variable) -> None:
    """Write values as the file packs them. If they outgrow its integers, all are packed anew."""
    attrs = {key: stored.getncattr(key) for key in stored.ncattrs()}
    scale, offset = float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))
    kind, fill = np.dtype(stored.dtype), attrs.get("_FillValue", attrs.get("missing_value"))
    values = field.values.astype(float).reshape(np.shape(stored[at]))
    raw = (values - offset) / scale
    if kind.kind == "f":
        _free_limits(stored, attrs, raw)
        gaps = (
            np.where(stored[at] > DEFAULT_FILL, stored[at], np.nan)
            if fill is None
            else np.ravel(fill)[0]
        )
        stored[at] = np.where(np.isnan(raw), gaps, raw)
        return
    meant = np.dtype(f"u{kind.itemsize}") if str(attrs.get("_Unsigned")).lower() == "true" else kind
    span, whole = np.iinfo(meant), np.array(stored[...]).astype(meant)
    if fill is not None and abs(float(np.ravel(fill)[0])) < 2.0**63:
        fill = np.ravel(fill)[:1].astype(kind).astype(meant)[0]
    else:
        fill = None
    raw = raw.round()
    outgrown = ((raw < span.min) | (raw > span.max) | (raw == fill)).any()
    if outgrown and not {"scale_factor", "add_offset"} & set(attrs):
        raise ValueError(f"the analysis of {stored.name!r} does not fit the file's {kind}")
    if outgrown:
        every = np.where(whole == fill, np.nan, whole * scale + offset)
        every[at] = values
        low, high = span.min + 2, span.max - 1  # clear of the usual marks for missing values
        if fill is not None and low <= fill <= high:
            low, high = (
                (int(fill) + 1, high)
                if high - int(fill) > int(fill) - low
                else (low, int(fill) - 1)
            )
        scale = (np.nanmax(every) - np.nanmin(every)) / (high - low) or 1.0
        offset, at = np.nanmin(every) - low * scale, (...,)
        stored.setncatts({"scale_factor": np.float64(scale), "add_offset": np.float64(offset)})
        raw = ((every - offset) / scale).round().clip(low, high)
    _free_limits(stored, attrs, np.full(1, np.inf) if outgrown else raw)
    stored[at] = np.where(np.isnan(raw), fill or 0, raw).astype(meant).astype(kind)


def _free_limits(stored: Any, attrs: dict[str, Any], raw: np.ndarray) -> None:
    """Remove the stated limits if they would mask a new value."""
    low, high = attrs.get(
        "valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", 1e308))
    )
    if ((raw < float(low)) | (raw > float(high))).any():
        for key in set(_LIMITS) & set(attrs):
            stored.delncattr(key)


def _advance(file: Any, change: float) -> None:
    """Move every valid time by some seconds: a lead time if there is one, and else the dates."""
    variables = file.variables
    units = {k: str(getattr(v, "units", "")) for k, v in variables.items()}
    empty = {k: ((), 0.0, v.__dict__) for k, v in variables.items() if cf.compatible(units[k], "s")}
    lead = cf.find_lead(xr.Dataset(coords=empty))
    for name, stored in variables.items():
        own, standard = units[name], str(getattr(stored, "standard_name", ""))
        stays = lead is not None and name != lead and name != "valid_time" and standard != "time"
        stays |= " since " in own and not _is_clock(stored, variables)
        if name in cf.STAMP_NAMES and stored.dtype is str:
            stored[0] = cf.later_stamp(stored[0], change, file.__dict__)
        elif name in cf.STAMP_NAMES and stored.dtype.kind == "S":
            text = cf.later_stamp(stored[...].tobytes().decode(), change, file.__dict__)
            padded = text.ljust(stored.shape[-1]).encode()
            stored[...] = np.frombuffer(padded, "S1").reshape(stored.shape)
        elif own.startswith("day as"):
            day, share = divmod(float(np.ravel(stored[...])[0]), 1)
            date = pd.Timestamp(f"{day:08.0f}") + pd.Timedelta(
                seconds=round(86400 * share + change)
            )
            stored[...] = int(f"{date:%Y%m%d}") + (date - date.normalize()) / pd.Timedelta(days=1)
        elif (
            (name == lead or name == "XTIME" or " since " in own)
            and not stays
            and "reference" not in standard
        ):
            step = cf.convert(change, "s", own.split(" since ")[0] or "minute", repr(name))
            if step % 1 and np.dtype(stored.dtype).kind != "f":
                if " since " not in own:
                    raise ValueError(f"{name!r} counts whole {own}, so it cannot move by {step:g}")
                origin = cftime.num2date(step, own, getattr(stored, "calendar", "standard"))
                stored.units, step = f"{own.split(' since ')[0]} since {origin}", 0
            for each in (stored, variables.get(getattr(stored, "bounds", None))):
                if each is not None and (each is stored or " since " not in units[each.name]):
                    each[...] = each[...] + step


def _is_clock(stored: Any, variables: Any) -> bool:
    """Whether a variable of dates is the state's own time or its bounds, and no other date."""
    labels = " ".join(
        str(getattr(v, key, "")) for v in variables.values() for key in ("coordinates", "bounds")
    )
    named = stored.name in (*stored.dimensions, *labels.split(), "time", "valid_time")
    marked = getattr(stored, "standard_name", "") == "time" or getattr(stored, "axis", "") == "T"
    return named or marked or ("time" in stored.name.lower() and stored.shape in ((1,), (1, 2)))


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
        if time := cf.find_time_name(ds):
            later = cf.shifted(np.ravel(ds[time])[0], np.array([change])).reshape(ds[time].shape)
            ds = ds.assign_coords({time: (ds[time].dims, later, ds[time].attrs)})
        for name in [k for k in cf.STAMP_NAMES if k in ds and ds[k].dtype.kind in "SUO"]:
            text = cf.later_stamp(np.ravel(ds[name]).astype(str)[0], change, ds.attrs)
            ds[name] = xr.full_like(ds[name], text)
    version: Any = 3 if (source / "zarr.json").exists() else 2
    ds.to_zarr(str(target), consolidated=(source / ".zmetadata").exists(), zarr_format=version)
