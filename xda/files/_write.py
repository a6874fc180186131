"""Results as files: whole, or back in the layout of the prior's own."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xda import cf
from xda.files import _grib_output as grib
from xda.files._netcdf_output import Index, patched_copy
from xda.files._open import Paths, files_of, grouped, member_label, open_one
from xda.support import atomic, listing, require, warn


@dataclass(frozen=True, eq=False)
class _Copy:
    """A file to write: `members` of the result go into a copy of `path`, which opens as `ds`."""

    path: Path
    ds: xr.Dataset
    members: list[int]
    name: str


def write_ensemble(
    posterior: xr.Dataset, folder: str | os.PathLike[str], *, like: Paths, overwrite: bool = False
) -> list[Path]:
    """Write the last time of an ensemble as files that its own model can start from.

    Each new file is a copy of one of the prior's, with the same name and format. Only the variables
    that have members change. If a file holds that time, its other times stay as they are; if the
    run has gone beyond it, the copy holds the new time alone. Where the prior was a single state,
    each member gets a copy of its own, with `_member000` and so on before the suffix.

    Args:
        posterior: what `assimilate` or `forecast` made of those files.
        folder: made if need be. It must not be the originals' own.
        like: the prior's files, as `open_ensemble` took them.
        overwrite: whether to replace files from an earlier call.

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
    state, now = _frames(posterior)[-1]
    copies, folder = _plan(state, now, like), Path(folder).expanduser()
    state = _with_units(state, copies)
    targets = [folder / copy.name for copy in copies]
    originals = {path.resolve() for path in files_of(like)}
    for target in targets:
        if target.resolve() in originals:
            raise ValueError(f"{target} is one of the originals: choose another folder")
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists: pass overwrite=True, or choose another folder")
    with ExitStack() as stack:  # no file appears before all are whole
        for copy, target in zip(copies, targets, strict=True):
            target.parent.mkdir(parents=True, exist_ok=True)
            scratch = stack.enter_context(atomic(target))
            if not copy.members:
                (shutil.copytree if copy.path.is_dir() else shutil.copyfile)(copy.path, scratch)
            elif cf.is_grib(copy.path):
                with scratch.open("wb") as file:
                    file.writelines(_messages(copy, state, now, whole=False))
            else:
                _write_netcdf(copy, state, now, scratch)
    held = np.concatenate([_times(copy.ds) for copy in copies])
    if now in held and _analysed_only_earlier(cf.as_dataset(posterior, "the ensemble")):
        warn(
            "the last time, which is the one that was written back, had no reports, and the "
            "earlier analyses are not in the files: select the time that you want"
        )
    return targets


def check_output(path: str | os.PathLike[str], like: Paths | None = None, members: int = 1) -> None:
    """Raise unless a whole result can be written in the format that a name promises."""
    kind, name = cf.kind_by_suffix(path), Path(path).name.lower()
    if kind not in (None, "NetCDF", "Zarr", "GRIB") or re.search(r"\.(gz|bz2|xz|zip)$", name):
        raise ValueError(f"cannot write an ensemble as {name!r}: name it .nc, .zarr or .grib")
    if kind == "Zarr":
        require("zarr", "zarr", f"writing {path}")
    for source in files_of(like or ()) if kind == "GRIB" and like else [None] * (kind == "GRIB"):
        if source is None or not cf.is_grib(source):
            raise ValueError(f"{name!r} can be written only from GRIB input: name it .nc or .zarr")
        grib.check_writable(source, members, int(name[-1]) if name[-1] in "12" else None)


def write_result(ds: xr.Dataset, path: str | os.PathLike[str], like: Paths | None = None) -> None:
    """Write all times and members to one file: Zarr or GRIB if so named, and else NetCDF."""
    check_output(path, like)
    with atomic(path) as scratch:
        if cf.kind_by_suffix(path) == "Zarr":
            ds.to_zarr(str(scratch), consolidated=False)
        elif cf.kind_by_suffix(path) == "GRIB" and like:
            with scratch.open("wb") as file:
                for state, now in _frames(ds):
                    for copy in _plan(state, now, like):
                        file.writelines(_messages(copy, state, now, whole=True))
        else:
            ds.to_netcdf(scratch, engine="netcdf4")


def _frames(posterior: xr.Dataset) -> list[tuple[xr.Dataset, float | None]]:
    """The variables that have members at each time, oldest first, with that time as a number."""
    ds = cf.as_dataset(posterior, "the ensemble")
    cf.member_dim(ds)
    time, ds = cf.find_time(ds), ds.drop_vars(cf.diagnostic_names(ds))
    state = ds[cf.state_names(ds)]
    if time is None or not time.labelled:
        return [(state.isel({time.dim: -1}) if time else state, None)]
    numbers = cf.to_number(time.values)
    return [
        (state.isel({time.dim: k}, missing_dims="ignore"), numbers[k]) for k in np.argsort(numbers)
    ]


def _analysed_only_earlier(ds: xr.Dataset) -> bool:
    times, reports = _times(ds), np.ravel(ds.coords.get("n_obs", []))
    return len(times) == len(reports) > 1 and bool(reports.any()) and not reports[times.argmax()]


def _with_units(state: xr.Dataset, copies: list[_Copy]) -> xr.Dataset:
    """A variable that has lost its units is in those that `open_ensemble` gave it."""
    for name in [name for name, field in state.items() if not cf.units_of(field)]:
        stated = (cf.units_of(copy.ds[name]) for copy in copies if name in copy.ds)
        if units := next(filter(None, stated), None):
            state = state.assign({name: state[name].assign_attrs(units=units)})
    return state


def _times(ds: xr.Dataset) -> np.ndarray:
    """A file's valid times as numbers; none if it has no labels for them."""
    name = cf.find_time_name(ds)
    if name is not None and ds[name].ndim > 1:
        return cf.to_number(np.unique(ds[name].values))
    time = cf.find_time(ds)
    return np.empty(0) if time is None or not time.labelled else cf.to_number(time.values)


def _source_time(times: np.ndarray, now: float | None) -> float | None:
    """The time of the frame that is copied: the result's own, or else the latest."""
    if now is None or not times.size:
        return None
    return float(
        times[np.abs(times - now).argmin()] if np.abs(times - now).min() < 1e-3 else times.max()
    )


def _plan(state: xr.Dataset, now: float | None, like: Paths) -> list[_Copy]:
    """The files to write, each with its members."""
    paths, dim = files_of(like), cf.member_dim(state)
    groups, count = grouped([(path, open_one(path)) for path in paths]), state.sizes[dim]
    since = _source_time(np.concatenate([_times(group[0][1]) for group in groups]), now)
    # Files of one name in a folder for each member keep those folders.
    root = Path(os.path.commonpath([path.resolve().parent for path in paths]))
    shared, copies, written = len({path.name for path in paths}) < len(paths), [], set()
    for group in groups:
        times, names = _times(group[0][1]), set(_names_in(group[0][1], state))
        if times.size and since is not None and since not in times:
            continue
        sizes = [ds.sizes.get(cf.find_member(ds), 1) for _, ds in group]
        order = _order_of([ds for _, ds in group], state)
        written |= names
        for (path, ds), end, size in zip(group, np.cumsum(sizes), sizes, strict=True):
            name = str(path.resolve().relative_to(root)) if shared else path.name
            if not names:
                copies.append(_Copy(path, ds, [], name))
            elif sum(sizes) == count:
                copies.append(_Copy(path, ds, order[end - size : end], name))
            elif sum(sizes) == 1:
                suffix = path.suffix if cf.kind_by_suffix(path) else ""
                stem = name.removesuffix(suffix)
                copies += [
                    _Copy(path, ds, [k], f"{stem}_member{k:03}{suffix}") for k in range(count)
                ]
            else:
                raise ValueError(
                    f"the ensemble has {count} members, and files like {path} hold {sum(sizes)}"
                )
    if lost := set(map(str, state.data_vars)) - written:
        raise ValueError(
            f"the files of like= have no place for {listing(sorted(lost))}: drop these first"
        )
    return copies


def _names_in(ds: xr.Dataset, state: xr.Dataset) -> list[str]:
    return [str(name) for name in state.data_vars if name in ds.data_vars]


def _order_of(files: list[xr.Dataset], state: xr.Dataset) -> list[int]:
    """The member that each of the files' gets: by its label if those match, and else in order."""
    dim = cf.member_dim(state)
    labels: list[object] = []
    for ds in files:
        own = cf.find_member(ds) or member_label(ds)
        labels += np.ravel(ds[own]).tolist() if own in ds.coords else []
    ours = state[dim].values.tolist() if dim in state.coords else []
    if len(set(labels)) == len(labels) == state.sizes[dim] and set(labels) == set(ours):
        return [ours.index(label) for label in labels]
    return list(range(state.sizes[dim]))


def _messages(copy: _Copy, state: xr.Dataset, now: float | None, whole: bool) -> Iterator[bytes]:
    """A file's new messages. Those for a `whole` result are of one time, and bear their member."""
    dim, own = cf.member_dim(state), cf.find_member(copy.ds)
    since = _source_time(_times(copy.ds), now)
    if since is None or now is None:
        raise ValueError("an ensemble without a time cannot be written as GRIB")
    times = [np.datetime64(round(seconds), "s") for seconds in (since, now)]
    labels = state[dim].values
    numbered = labels.dtype.kind in "iu" and labels.min() >= 0 and labels.max() <= 255
    for place, k in enumerate(copy.members):
        member = _like(copy.ds, state.isel({dim: k}))
        number = (int(labels[k]) if numbered else k) if whole and len(labels) > 1 else None
        source = None if own is None else int(copy.ds[own][place])
        keep = not whole and since == now
        yield from grib.rewritten(copy.path, member, times[0], times[1], number, source, keep)


def _like(ds: xr.Dataset, member: xr.Dataset) -> xr.Dataset:
    """One member's fields on a GRIB file's own grid, with the attributes that its messages have."""
    grid, out = cf.find_grid(ds).dims, {}
    for name in _names_in(ds, member):
        array = member[name]
        labels = {d: ds[d].values for d in grid if d in ds.indexes and d in array.indexes}
        try:
            array = array.sel(labels).transpose(..., *grid)
        except (KeyError, ValueError):
            raise ValueError(f"{name!r} does not lie on the grid of its GRIB file") from None
        values = cf.convert(array.values, cf.units_of(array), cf.units_of(ds[name]), repr(name))
        out[name] = array.copy(data=values).assign_attrs(ds[name].attrs)
    return xr.Dataset(out)


def _write_netcdf(copy: _Copy, state: xr.Dataset, now: float | None, target: Path) -> None:
    ds, dim, own = copy.ds, cf.member_dim(state), cf.find_member(copy.ds)
    time, times = cf.find_time(ds), _times(ds)
    since = _source_time(times, now)
    frame: Index = (
        {time.dim: -1 if since is None else int((times == since).argmax())}
        if time and time.dim
        else {}
    )
    part = state.isel({dim: copy.members if own else copy.members[0]})
    part = part.drop_vars(dim, errors="ignore").rename_dims(
        {dim: own} if own and own != dim else {}
    )
    fields = {}
    for name in _names_in(ds, state):
        like = ds[name].isel(frame, missing_dims="ignore").drop_vars(own or [], errors="ignore")
        # The dimensions of NEMO's staggered files had a suffix added.
        plain = {
            d: str(d)[:-2]
            for d in part[name].dims
            if d not in like.dims and str(d)[:-2] in like.dims
        }
        array = cf.conform(part[name].rename(plain), like, f"the analysis of {name!r}")
        fields[name] = cf.convert(
            array.transpose(*like.dims).variable,
            cf.units_of(part[name]),
            cf.units_of(like),
            repr(name),
        )
        if np.array_equal(fields[name].values, like.values, equal_nan=True):
            del fields[name]
    change = 0.0 if since is None or now is None or abs(now - since) < 1e-3 else now - since
    patched_copy(copy.path, target, fields, frame, change)
