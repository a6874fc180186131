"""Results as files: whole, or back in the layout of the prior's own."""

import logging
import os
import re
import shutil
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from xda import cf
from xda.files import _grib_output as grib
from xda.files._combine import Opened, grouped
from xda.files._names import check_names
from xda.files._netcdf_output import Index, Patch, patched_copy
from xda.files._open import Paths, files_of, open_one
from xda.files._plan import Copy, Frame, frames_of, plan, times_of
from xda.support import as_names, listing, require, safe_write, safe_writes

_log = logging.getLogger("xda")


def write_ensemble(
    posterior: xr.Dataset,
    folder: str | os.PathLike[str],
    *,
    like: Paths,
    overwrite: bool = False,
    carry: bool | str | Iterable[str] = (),
) -> list[Path]:
    """Write an ensemble as files that its own model can start from.

    Each new file is a copy of one of the prior's, with the same name and format. If the files hold
    the ensemble's last time, they get that and every earlier analysis, and all else in them stays
    as it is. If the run has gone beyond them, each copy holds the last time alone, and lacks the
    fields that the run did not step, since those are of another time. Where the prior was a single
    state, each member gets a copy of its own, with `_member000` and so on before the suffix.

    Packed integers are packed anew where the analysis outgrows them, GRIB gets 24 bits a value, and
    WRF's sums are split into buckets again. A GRIB sum that was not read, because a shorter one
    ends with it, is left out once that shorter one is written.

    Args:
        posterior: what `assimilate` or `forecast` made of those files.
        folder: made if need be. It must not be the originals' own.
        like: the prior's files, as `open_ensemble` took them.
        overwrite: whether to replace files that hold something else.
        carry: fields that the run did not step, but which are to keep their old values at the new
            time; or True for all. Constants, such as orography, always do.

    Returns:
        The files that were written.

    Example:
        >>> for k in range(2):
        ...     xr.Dataset({"t": ("x", [280.0 + k])}, {"x": [0]}).to_netcdf(f"member{k}.nc")
        >>> warmer = xda.open_ensemble("member*.nc") + 5
        >>> paths = xda.write_ensemble(warmer, "analysis", like="member*.nc")
        >>> xr.load_dataset("analysis/member1.nc").t.values
        array([286.])
    """
    groups = grouped([(path, open_one(path)) for path in files_of(like)])
    copies = plan(frames_of(_with_units(posterior, groups)), groups)
    folder = Path(folder).expanduser()
    targets = [folder / copy.name for copy in copies]
    originals = {path.resolve() for path in files_of(like)}
    for target in targets:
        if target.resolve() in originals:
            raise ValueError(f"{target} is one of the originals: choose another folder")
    left_out = _left_out(copies, posterior, carry)
    for target in targets:
        target.parent.mkdir(parents=True, exist_ok=True)
    with safe_writes(targets, overwrite=overwrite) as scratches:
        for copy, scratch in zip(copies, scratches, strict=True):
            if not copy.members:
                duplicate = shutil.copytree if copy.path.is_dir() else shutil.copyfile
                duplicate(copy.path, scratch)
            elif cf.is_grib(copy.path):
                with scratch.open("wb") as file:
                    file.writelines(_messages(copy, left_out[copy], whole=False))
            else:
                patches = [_patch(copy, frame) for frame in copy.frames]
                patched_copy(copy.path, scratch, patches, copy.change, left_out[copy])
    return targets


def check_output(path: str | os.PathLike[str], like: Paths | None, ds: xr.Dataset) -> None:
    """Raise unless a result like `ds` can be written in the format that a name promises."""
    kind = cf.kind_by_suffix(path)
    name = Path(path).name.lower()
    if kind not in (None, "NetCDF", "Zarr", "GRIB") or re.search(r"\.(gz|bz2|xz|zip)$", name):
        raise ValueError(f"cannot write an ensemble as {name!r}: name it .nc, .zarr or .grib")
    if kind == "Zarr":
        require("zarr", "zarr", f"writing {path}")
    if kind != "GRIB":
        check_names(ds, kind or "NetCDF")
        return
    sources = files_of(like) if like else []
    if not sources or not all(map(cf.is_grib, sources)):
        raise ValueError(f"{name!r} can be written only from GRIB input: name it .nc or .zarr")
    members = ds.sizes.get(cf.find_member(ds), 1)
    edition = int(name[-1]) if name[-1] in "12" else None
    for source in sources:
        grib.check_writable(source, members, edition)


def write_result(
    ds: xr.Dataset,
    path: str | os.PathLike[str],
    like: Paths | None = None,
    *,
    overwrite: bool = True,
) -> None:
    """Write all times and members to one file: Zarr or GRIB if so named, and else NetCDF."""
    check_output(path, like, ds)
    with safe_write(path, overwrite=overwrite) as scratch:
        if cf.kind_by_suffix(path) == "Zarr":
            ds.to_zarr(str(scratch), consolidated=False)
        elif cf.kind_by_suffix(path) == "GRIB" and like:
            groups = grouped([(source, open_one(source)) for source in files_of(like)])
            copies = [copy for frame in frames_of(ds) for copy in plan([frame], groups)]
            left_out = _left_out(copies, ds, carry=())
            with scratch.open("wb") as file:
                for copy in copies:
                    file.writelines(_messages(copy, left_out[copy], whole=True))
        else:
            ds.to_netcdf(scratch, engine="netcdf4")


def _with_units(posterior: xr.Dataset, groups: list[list[Opened]]) -> xr.Dataset:
    """A variable that has lost its units is in those that `open_ensemble` gave it."""
    ds = cf.as_dataset(posterior, "the ensemble")
    for name in [name for name, field in ds.items() if not cf.units_of(field)]:
        stated = (cf.units_of(one[name]) for group in groups for _, one in group if name in one)
        units = next(filter(None, stated), None)
        if units:
            ds = ds.assign({name: ds[name].assign_attrs(units=units)})
    return ds


def _left_out(
    copies: list[Copy], posterior: xr.Dataset, carry: bool | str | Iterable[str]
) -> dict[Copy, list[str]]:
    """The fields that each copy lacks, because it would give them a time that is not theirs."""
    held = {str(name) for copy in copies for name in copy.ds.data_vars}
    carried = held if carry is True else set(as_names(carry or ()))
    unknown = carried - held
    if unknown:
        raise ValueError(f"carry= names {listing(sorted(unknown))}, which the files do not hold")
    ds = cf.as_dataset(posterior, "the ensemble")
    time = cf.time_dim(ds)
    static = [name for name in cf.value_names(ds) if time not in ds[name].dims]
    left_out = {copy: [k for k in copy.stale(static) if k not in carried] for copy in copies}
    names = sorted({name for lacking in left_out.values() for name in lacking})
    if names:
        _log.warning(
            "the run did not step %s, which the files of the new time therefore lack: to keep the "
            "old values there, pass carry=",
            listing(names),
        )
    return left_out


def _messages(copy: Copy, left_out: Collection[str], whole: bool) -> Iterator[bytes]:
    """A file's new messages. Those for a `whole` result are of one time, and bear their member."""
    file_dim = cf.find_member(copy.ds)
    change = np.timedelta64(round(copy.change), "s")
    updates: dict[tuple[int | None, np.datetime64], grib.Update] = {}
    for frame in copy.frames:
        since = copy.source_time(frame)
        if since is None:
            raise ValueError("an ensemble without a time cannot be written as GRIB")
        dim = cf.member_dim(frame.state)
        fields = copy.fields(frame)
        labels = frame.state[dim].values
        numbered = labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() <= 255
        numbers = labels if numbered else np.arange(len(labels))
        for place, k in enumerate(copy.members):
            member = _like(copy.ds, fields.isel({dim: k}, missing_dims="ignore"))
            number = int(numbers[k]) if whole and len(labels) > 1 else None
            source = None if file_dim is None else int(copy.ds[file_dim][place])
            time = np.datetime64(round(since / 60), "m")
            updates[source, time] = grib.Update(member, change, number)
    keep = not (whole or copy.change)
    return grib.rewritten(copy.path, updates, copy.ds[list(left_out)], keep)


def _like(ds: xr.Dataset, member: xr.Dataset) -> xr.Dataset:
    """One member's fields on a GRIB file's own grid, with the attributes that its messages have."""
    grid = cf.find_grid(ds).dims
    out = {}
    for name in member.data_vars:
        array = member[name]
        labels = {d: ds[d].values for d in grid if d in ds.indexes and d in array.indexes}
        try:
            array = array.sel(labels).transpose(..., *grid)
        except (KeyError, ValueError):
            raise ValueError(f"{name!r} does not lie on the grid of its GRIB file") from None
        values = cf.convert(array.values, cf.units_of(array), cf.units_of(ds[name]), repr(name))
        out[name] = array.copy(data=values).assign_attrs(ds[name].attrs)
    return xr.Dataset(out)


def _index(copy: Copy, frame: Frame) -> Index:
    """Where the time that `frame` replaces lies in the file."""
    since = copy.source_time(frame)
    name = cf.find_time_name(copy.ds)
    if since is not None and name is not None and copy.ds[name].ndim > 1:  # starts and leads
        valid = copy.ds[name]
        places = np.unravel_index((cf.to_number(valid.values) == since).argmax(), valid.shape)
        return dict(zip(valid.dims, map(int, places), strict=True))
    dim = cf.time_dim(copy.ds)
    if dim is None:
        return {}
    return {dim: -1 if since is None else int((times_of(copy.ds) == since).argmax())}


def _patch(copy: Copy, frame: Frame) -> Patch:
    """What differs between a frame and the file, in the file's own labels and units."""
    ds = copy.ds
    index = _index(copy, frame)
    dim = cf.member_dim(frame.state)
    file_dim = cf.find_member(ds)
    part = copy.fields(frame).isel({dim: copy.members if file_dim else copy.members[0]})
    part = part.drop_vars(dim, errors="ignore")
    if file_dim and file_dim != dim:
        part = part.rename_dims({dim: file_dim})
    fields = {}
    for name, array in part.items():
        like = ds[name].isel(index, missing_dims="ignore")
        like = like.drop_vars(file_dim or [], errors="ignore")
        if file_dim in like.dims and file_dim not in array.dims:
            array = array.expand_dims({file_dim: like.sizes[file_dim]})
        # The dimensions of NEMO's staggered files had a suffix added.
        plain = {d: str(d)[:-2] for d in array.dims if d not in like.dims}
        array = array.rename({old: new for old, new in plain.items() if new in like.dims})
        array = cf.conform(array, like, f"the analysis of {name!r}").transpose(*like.dims)
        field = cf.convert(array.variable, cf.units_of(part[name]), cf.units_of(like), repr(name))
        if not np.array_equal(field.values, like.values, equal_nan=True):
            fields[str(name)] = field
    return Patch(index, cf.in_buckets(fields, ds))
