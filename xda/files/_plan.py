"""Which members, times and variables of a result go into the copy of each of the prior's files."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xda import cf
from xda.files._combine import Opened, member_label
from xda.support import listing

_SAME_TIME = 1e-3  # seconds, or plain numbers
_GROUND = ("surface_altitude", "surface_geopotential", "land_binary_mask", "land_area_fraction")


@dataclass(frozen=True, eq=False)
class Frame:
    """A result at one time, which is counted as by `cf.to_number`.

    Attributes:
        state: its variables that have members.
        given: its other variables that vary in time, such as forcings.
        analysed: False if it is known that this time had no reports.
    """

    state: xr.Dataset
    given: xr.Dataset
    time: float | None
    analysed: bool = True


@dataclass(frozen=True, eq=False)
class Copy:
    """A file to write: `members` of some `frames` go into a copy of `path`, which opens as `ds`."""

    path: Path
    ds: xr.Dataset
    name: str
    members: list[int]
    frames: list[Frame]

    def source_time(self, frame: Frame) -> float | None:
        """The time in the file that `frame` takes the place of."""
        return source_time(times_of(self.ds), frame.time)

    @property
    def change(self) -> float:
        """How much later the copy holds than the file; 0 if it has the result's own times."""
        last = self.frames[-1]
        since = self.source_time(last)
        if since is None or last.time is None or abs(last.time - since) < _SAME_TIME:
            return 0.0
        return last.time - since

    def fields(self, frame: Frame) -> xr.Dataset:
        """The variables of `frame` that go into this file."""
        known = [k for k, v in frame.given.items() if self.change and v.notnull().any()]
        fields = frame.state.assign(frame.given[known].data_vars.variables)
        return fields[[name for name in fields.data_vars if name in self.ds.data_vars]]

    def stale(self, static: Collection[str]) -> list[str]:
        """The file's fields that would be dated on, though nothing has stepped them.

        `static` names those that the run held fixed. They stay, unless the file shows them change.
        """
        if not (self.change and self.members):
            return []
        ds = self.ds
        time = cf.time_dim(self.ds)
        written = set(self.fields(self.frames[-1]))
        settled = {*written, *map(cf.counter_of, written), *cf.fixed_names(ds)}
        stale = []
        for name in cf.value_names(ds):
            array = ds[name]
            if name in settled or _is_ground(array) or (time and time not in array.dims):
                continue
            if name not in static or (time and abs(array - array.isel({time: -1})).max() > 0):
                stale.append(name)
        return stale


def _is_ground(array: xr.DataArray) -> bool:
    on_surface = array.attrs.get("GRIB_typeOfLevel") == "surface"
    if on_surface and array.attrs.get("GRIB_shortName") in ("z", "orog", "lsm"):
        return True
    return cf.quantity_of(array.name, array) in _GROUND and not cf.vertical_dims(array)


def frames_of(posterior: xr.Dataset) -> list[Frame]:
    """Those of a result, oldest first."""
    ds = cf.as_dataset(posterior, "the ensemble")
    cf.member_dim(ds)
    reports = np.ravel(ds.coords.get("n_obs", []))
    time = cf.find_time(ds)
    ds = ds.drop_vars(cf.diagnostic_names(ds))
    state = ds[cf.state_names(ds)]
    if time is None or not time.labelled:
        return [Frame(state.isel({time.dim: -1}) if time else state, xr.Dataset(), None)]
    given = ds[[k for k in cf.value_names(ds) if k not in state and time.dim in ds[k].dims]]
    numbers = cf.to_number(time.values)
    frames = []
    for k in np.argsort(numbers):
        parts = [part.isel({time.dim: k}, missing_dims="ignore") for part in (state, given)]
        analysed = len(reports) != len(numbers) or reports[k] > 0
        frames.append(Frame(parts[0], parts[1], numbers[k], bool(analysed)))
    return frames


def times_of(ds: xr.Dataset) -> np.ndarray:
    """A file's valid times as numbers; none if it has no labels for them."""
    name = cf.find_time_name(ds)
    if name is not None and sum(size > 1 for size in ds[name].shape) > 1:
        return cf.to_number(np.unique(ds[name].values))
    time = cf.find_time(ds)
    return np.empty(0) if time is None or not time.labelled else cf.to_number(time.values)


def source_time(times: np.ndarray, now: float | None) -> float | None:
    """The one of some `times` that is copied for the time `now`: the same, or else the latest."""
    if now is None or not times.size:
        return None
    gaps = np.abs(times - now)
    return float(times[gaps.argmin()] if gaps.min() < _SAME_TIME else times.max())


def plan(frames: list[Frame], groups: list[list[Opened]]) -> list[Copy]:
    """The files to write: for the last of the `frames`, and for earlier analyses that they hold."""
    last = frames[-1]
    held = [times_of(group[0][1]) for group in groups]
    since = source_time(np.concatenate(held), last.time)
    in_place = _holds(np.concatenate(held), last)
    earlier = [frame for frame in frames[:-1] if frame.analysed and in_place]
    names = _names([path for group in groups for path, _ in group])
    copies = []
    for group, times in zip(groups, held, strict=True):
        chosen = [frame for frame in earlier if _holds(times, frame)]
        if since is None or not times.size or since in times:
            chosen.append(last)
        if chosen:
            copies += _copies(group, names, chosen, last.state)
    placed = {name for copy in copies if last in copy.frames for name in copy.ds}
    lost = sorted(map(str, set(last.state) - placed))
    if lost:
        raise ValueError(f"the files of like= have no place for {listing(lost)}: drop these first")
    return copies


def _names(paths: list[Path]) -> dict[Path, str]:
    """Each copy's name. Files of one name, in a folder for each member, keep those folders."""
    if len({path.name for path in paths}) == len(paths):
        return {path: path.name for path in paths}
    root = Path(os.path.commonpath([path.resolve().parent for path in paths]))
    return {path: str(path.resolve().relative_to(root)) for path in paths}


def _copies(
    group: list[Opened], names: dict[Path, str], frames: list[Frame], state: xr.Dataset
) -> list[Copy]:
    """Those of a group of files, among which the members of a `state` are shared out."""
    count = state.sizes[cf.member_dim(state)]
    sizes = [ds.sizes.get(cf.find_member(ds), 1) for _, ds in group]
    total = sum(sizes)
    order = _order_of([ds for _, ds in group], state)
    copies = []
    for (path, ds), end, size in zip(group, np.cumsum(sizes), sizes, strict=True):
        if not set(state) & set(ds):  # such as a mesh
            copies.append(Copy(path, ds, names[path], [], frames))
        elif total == count:
            copies.append(Copy(path, ds, names[path], order[end - size : end], frames))
        elif total == 1:
            suffix = path.suffix if cf.kind_by_suffix(path) else ""
            stem = names[path].removesuffix(suffix)
            for k in range(count):
                copies.append(Copy(path, ds, f"{stem}_member{k:03}{suffix}", [k], frames))
        else:
            raise ValueError(
                f"the ensemble has {count} members, and files like {path} hold {total}"
            )
    return copies


def _holds(times: np.ndarray, frame: Frame) -> bool:
    return frame.time is not None and bool((np.abs(times - frame.time) < _SAME_TIME).any())


def _order_of(files: list[xr.Dataset], state: xr.Dataset) -> list[int]:
    """The member that each of the files' gets: by its label if those match, and else in order."""
    dim = cf.member_dim(state)
    labels: list[object] = []
    for ds in files:
        label = cf.find_member(ds) or member_label(ds)
        if label in ds.coords:
            labels += np.ravel(ds[label]).tolist()
    ours = state[dim].values.tolist() if dim in state.coords else []
    if len(set(labels)) == len(labels) == state.sizes[dim] and set(labels) == set(ours):
        places = {label: k for k, label in enumerate(ours)}
        return [places[label] for label in labels]
    return list(range(state.sizes[dim]))
