"""JEDI's IODA: NetCDF with a group for each of values, errors, flags and labels.

Each channel is a variable, such as `brightnessTemperature_7`. Pressures and heights are levels,
unless the whole file is of stations on the ground.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations._labels import LEVEL_KINDS
from xda.observations.readers._reader import Reader
from xda.observations.readers._refusals import check_size
from xda.observations.readers.formats._names import OWN_NAME, jedi_quantity
from xda.observations.readers.formats._reports import Reports, above_three


class _Field(NamedTuple):
    values: np.ndarray
    attrs: dict[str, Any]


Group = dict[str, _Field]
Index = tuple[slice | int, ...]
_GROUPS = ("MetaData", "ObsValue", "ObsError", "PreQC", "QualityMarker")
# The names of each label, the newer first.
_LABELS = {
    "longitude": "longitude",
    "latitude": "latitude",
    "station": "stationIdentification station_id",
    "elevation": "stationElevation station_elevation",
    "pressure": "pressure air_pressure",
    "height": "height",
    "depth": "depth depthBelowWaterSurface",
    "sea pressure": "waterPressure",
    "model level": "modelLevel",
    "time": "dateTime datetime",
    "kind": "levelKind",  # ours, as is the next
    "period": "period",
}
LABEL_NAMES = [name for names in _LABELS.values() for name in names.split()]
_CHANNELS = "Channel", "nchans"
_HUGE = {"f": 1e30, "i": 2147483640, "u": 4294967290}  # from where the usual fill values lie
_MAST = 30  # metres above the ground
_HIGHEST_STATION = 5500  # metres above the sea
_WEATHER = 700  # metres by which a deep low lifts a station in the standard atmosphere


class IODAReader(Reader):
    """Each channel of a radiance is a variable. Flags above 3 are bad, as NCEP's are."""

    exact = True

    def recognises(self, path: Path, head: bytes) -> bool:
        return any(name.rpartition("@")[2] == "ObsValue" for name in cf.netcdf_names(path))

    def read(self, path: Path, **options: Any) -> xr.Dataset:
        groups, channels = _groups(path)
        fields = _take_labels(groups)
        observed = groups["ObsValue"]
        if not observed:
            raise ValueError(f"{path} is not IODA, or holds no variable in its group ObsValue")
        if len({len(field.values) for field in (*fields.values(), *observed.values())}) > 1:
            raise ValueError(f"{path}: its variables do not all run along one dimension, Location")
        places = ("longitude", "latitude", "station", "elevation")
        labels = {role: fields[role].values for role in places if role in fields}
        if "time" in fields:
            labels["time"] = _times(*fields["time"], path)
        if "period" in fields:
            labels["period"] = pd.to_timedelta(fields["period"].values, "s")
        reports = Reports(**labels, **_levels(fields, list(observed)))
        for name, field in observed.items():
            if field.values.dtype.kind == "f":
                _add_variable(reports, name, groups, channels)
        return reports.dataset()


def _take_labels(groups: dict[str, Group]) -> Group:
    """Remove the labels from their groups, and give them by role. The last that is found counts."""
    labels = {}
    for role, names in _LABELS.items():
        for group in (groups["ObsValue"], groups["MetaData"]):
            for name in reversed(names.split()):
                if name in group and group[name].values.ndim == 1:
                    labels[role] = group.pop(name)
    return labels


def _add_variable(
    reports: Reports, name: str, groups: dict[str, Group], channels: np.ndarray
) -> None:
    """Add each channel of an observed variable, with its flags and its error."""
    values, attrs = groups["ObsValue"][name]
    quantity, usual_units = jedi_quantity(name)
    units = attrs.get("units") or usual_units
    quantity = attrs.get("standard_name", quantity)
    kept = {key: attrs[key] for key in ("cell_methods", OWN_NAME) if key in attrs}
    alike = {
        title: group[name].values
        for title, group in groups.items()
        if name in group and group[name].values.shape == values.shape
    }
    for suffix, at in _columns(values, channels).items():
        flags = [(alike[k][at], above_three) for k in ("PreQC", "QualityMarker") if k in alike]
        error = alike["ObsError"][at] if "ObsError" in alike else None
        reports.add(name + suffix, values[at], units, quantity, *flags, error=error, **kept)


def _groups(path: Path) -> tuple[dict[str, Group], np.ndarray]:
    """The groups that are read, also from names such as `air_temperature@ObsValue`."""
    groups: dict[str, Group] = {name: {} for name in _GROUPS}
    try:
        with cf.netcdf_file(path) as file:
            file.set_auto_mask(False)
            variables = {}
            for group in [title for title in file.groups if title in groups]:
                for name, variable in file.groups[group].variables.items():
                    variables[group, name] = variable
            for title, variable in file.variables.items():
                name, _, group = title.partition("@")
                if group in groups:
                    variables[group, name] = variable
            size = 8 * sum(float(np.prod(v.shape, dtype=float)) for v in variables.values())
            size += 8 * sum(float(file.variables[k].size) for k in _CHANNELS if k in file.variables)
            count = max((v.shape[0] for v in variables.values() if v.shape), default=0)
            check_size(size, str(path), f"declares {count:,} reports", path.stat().st_size)
            for (group, name), variable in variables.items():
                attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
                groups[group][name] = _Field(_decoded(np.asarray(variable[...]), attrs), attrs)
            numbers = [file.variables[k][:] for k in _CHANNELS if k in file.variables]
    except (OSError, RuntimeError, UnicodeError, AttributeError, KeyError) as error:
        raise ValueError(f"cannot read {path}; is it damaged or truncated? ({error})") from None
    return groups, np.ravel(numbers[0] if numbers else [])


def _decoded(values: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    """Numbers as floats with NaN, and text without padding. Spare dimensions are dropped."""
    if values.dtype == "S1" and values.ndim == 2:
        values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")[:, 0]
    values = np.atleast_1d(values)
    values = values.reshape(len(values), *(n for n in values.shape[1:] if n != 1))
    if values.dtype.kind not in "fiu":
        codes, unique = pd.factorize(values.ravel())
        text = [(k.decode("latin-1") if isinstance(k, bytes) else str(k)).strip() for k in unique]
        text = ["" if "MISSING" in cell else cell for cell in text]
        return np.array([*text, ""], object)[codes].reshape(values.shape)
    huge = 9e18 if values.dtype == np.int64 else _HUGE[values.dtype.kind]
    numbers = values.astype(float)
    missing = (values == attrs.get("_FillValue", np.nan)) | (np.abs(numbers) >= huge)
    return np.where(missing, np.nan, numbers)


def _columns(values: np.ndarray, channels: np.ndarray) -> dict[str, Index]:
    """The suffix of each channel's name, and the index of its values."""
    if values.ndim == 1:
        return {"": (slice(None),)}
    indices = list(np.ndindex(values.shape[1:]))
    numbered = len(channels) == len(indices) == len(set(channels.tolist()))
    labels = channels.astype(int) if numbered else range(1, len(indices) + 1)
    return {f"_{k}": (slice(None), *at) for k, at in zip(labels, indices, strict=True)}


def _times(values: np.ndarray, attrs: dict[str, Any], path: Path) -> np.ndarray:
    units = str(attrs.get("units", "seconds since 1970-01-01"))
    try:
        if values.dtype.kind == "O":
            times = pd.to_datetime(values, format="ISO8601", utc=True)
        else:
            unit, origin = units.split(" since ")
            seconds = cf.convert(values, unit, "s", "the times")
            times = pd.to_datetime(origin, utc=True) + pd.to_timedelta(seconds, "s")
        return times.tz_convert(None).as_unit("ns").to_numpy()
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path}: its times, in {units!r}, are no dates: {error}") from None


def _levels(labels: Group, names: list[str]) -> dict[str, np.ndarray]:
    """Each report's `level` and `level_kind`; neither for a file of surface reports."""
    by_kind = {}
    for kind, (values, attrs) in labels.items():
        if kind in LEVEL_KINDS and np.isfinite(values).any():
            units = attrs.get("units", "Pa" if "pressure" in kind else None)
            by_kind[kind] = cf.convert(values, units, LEVEL_KINDS[kind].get("units"), kind)
    if "kind" in labels:
        kinds = labels["kind"].values
    elif not by_kind or _at_surface(by_kind, labels, names):
        return {}
    else:  # a report without any level is no surface report
        given = [np.isfinite(values) for values in by_kind.values()]
        kinds = np.select(given, list(by_kind), default=next(iter(by_kind)))
    level = np.full(len(kinds), np.nan)
    for kind, values in by_kind.items():
        level = np.where(kinds == kind, values, level)
    return {"level": level, "level_kind": kinds}


def _at_surface(levels: dict[str, np.ndarray], labels: Group, names: list[str]) -> bool:
    """Whether the pressures and heights are only those of the stations themselves."""
    if all(map(_is_surface_variable, names)):
        return True
    if "elevation" not in labels or not set(levels) <= {"pressure", "height"}:
        return False
    ground = labels["elevation"].values
    if "height" in levels:
        rise = levels["height"] - ground
        slack = _MAST
    else:
        rise = cf.standard_height(levels["pressure"]) - ground
        slack = _WEATHER
    if not np.isfinite(rise).any():
        return False
    # An aircraft's elevation is often its own height, which then exceeds any station's.
    return bool(np.nanmax(ground) < _HIGHEST_STATION and np.nanmax(rise) <= slack)


def _is_surface_variable(name: str) -> bool:
    quantity, _ = jedi_quantity(name)
    return name.endswith(("At2M", "At10M")) or cf.only_at_surface(quantity)
