"""JEDI's IODA: NetCDF with a group for each of values, errors, flags and labels."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import cf
from xda.observations._labels import LEVEL_KINDS
from xda.observations.readers._reader import Reader
from xda.observations.readers._refusals import check_size
from xda.observations.readers.formats._names import OWN_NAME, jedi_quantity
from xda.observations.readers.formats._reports import Reports, above_three

Group = dict[str, tuple[np.ndarray, dict[str, Any]]]  # values and attributes, by name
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
_MAST, _HIGHEST_STATION = 30, 5500  # metres above the ground, and above the sea
_WEATHER = 700  # metres by which a deep low lifts a station in the standard atmosphere


class IODAReader(Reader):
    """Each channel of a radiance is a variable. Flags above 3 are bad, as NCEP's are."""

    exact = True

    def recognises(self, path: Path, head: bytes) -> bool:
        return any(name.rpartition("@")[2] == "ObsValue" for name in cf.netcdf_names(path))

    def read(self, path: Path, **options: Any) -> xr.Dataset:
        groups, channels = _groups(path)
        meta, observed = groups["MetaData"], groups["ObsValue"]
        found = {
            role: group.pop(name)
            for role, names in _LABELS.items()
            for group in (observed, meta)
            for name in reversed(names.split())
            if name in group and group[name][0].ndim == 1
        }
        if not observed:
            raise ValueError(f"{path} is not IODA, or holds no variable in its group ObsValue")
        if len({len(values) for values, _ in (*found.values(), *observed.values())}) > 1:
            raise ValueError(f"{path}: its variables do not all run along one dimension, Location")
        labels: dict[str, Any] = {
            k: found[k][0] for k in ("longitude", "latitude", "station", "elevation") if k in found
        }
        if "time" in found:
            labels["time"] = _times(*found["time"], path)
        if "period" in found:
            labels["period"] = pd.to_timedelta(found["period"][0], "s")
        reports = Reports(**labels, **_levels(found, list(observed)))
        for name, (values, attrs) in observed.items():
            quantity, usual = jedi_quantity(name)
            said = attrs.get("units") or usual, attrs.get("standard_name", quantity)
            more = {k: attrs[k] for k in ("cell_methods", OWN_NAME) if k in attrs}
            for suffix, at in (
                _columns(values, channels).items() if values.dtype.kind == "f" else ()
            ):
                own = {
                    k: g[name][0][at]
                    for k, g in groups.items()
                    if name in g and g[name][0].shape == values.shape
                }
                flags = [(own[k], above_three) for k in ("PreQC", "QualityMarker") if k in own]
                reports.add(
                    name + suffix, values[at], *said, *flags, error=own.get("ObsError"), **more
                )
        return reports.dataset()


def _groups(path: Path) -> tuple[dict[str, Group], np.ndarray]:
    """The groups that are read, also from names such as `air_temperature@ObsValue`."""
    groups: dict[str, Group] = {name: {} for name in _GROUPS}
    try:
        with cf.netcdf_file(path) as file:
            file.set_auto_mask(False)
            found = {
                (k, name): v for k, g in file.groups.items() for name, v in g.variables.items()
            }
            found |= {
                tuple(k.split("@")[::-1]): v for k, v in file.variables.items() if k.count("@") == 1
            }
            found = {key: variable for key, variable in found.items() if key[0] in groups}
            size = 8 * sum(float(np.prod(v.shape, dtype=float)) for v in found.values())
            size += 8 * sum(float(file.variables[k].size) for k in _CHANNELS if k in file.variables)
            count = max((v.shape[0] for v in found.values() if v.shape), default=0)
            check_size(size, str(path), f"declares {count:,} reports", path.stat().st_size)
            for (group, name), variable in found.items():
                attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
                groups[group][name] = _decoded(np.asarray(variable[...]), attrs), attrs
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


def _columns(values: np.ndarray, channels: np.ndarray) -> dict[str, Any]:
    """The suffix of each channel's name, and the index of its values."""
    if values.ndim == 1:
        return {"": slice(None)}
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


def _levels(found: Group, names: list[str]) -> dict[str, np.ndarray]:
    """Each report's `level` and `level_kind`; neither for a file of surface reports."""
    each = {
        kind: cf.convert(
            values,
            attrs.get("units", "Pa" if "pressure" in kind else None),
            LEVEL_KINDS[kind].get("units"),
            kind,
        )
        for kind, (values, attrs) in found.items()
        if kind in LEVEL_KINDS and np.isfinite(values).any()
    }
    if "kind" in found:
        kinds = found["kind"][0]
    elif not each or _at_surface(each, found, names):
        return {}
    else:  # a report without any level is no surface report
        kinds = np.select([np.isfinite(v) for v in each.values()], list(each), next(iter(each)))
    level = np.full(len(kinds), np.nan)
    for kind, values in each.items():
        level = np.where(kinds == kind, values, level)
    return {"level": level, "level_kind": kinds}


def _at_surface(levels: dict[str, np.ndarray], found: Group, names: list[str]) -> bool:
    """Whether the pressures and heights are only those of the stations themselves."""
    if all(
        name.endswith(("At2M", "At10M")) or cf.only_at_surface(jedi_quantity(name)[0])
        for name in names
    ):
        return True
    ground = found["elevation"][0] if "elevation" in found else np.array([np.nan])
    # An aircraft's elevation is often its own height, which then exceeds any station's.
    if (
        not set(levels) <= {"pressure", "height"}
        or not np.nan_to_num(ground, nan=-1e9).max() > -1e9
    ):
        return False
    if "height" in levels:
        rise, slack = levels["height"] - ground, _MAST
    else:
        rise, slack = cf.standard_height(levels["pressure"]) - ground, _WEATHER
    return bool(
        np.nanmax(ground) < _HIGHEST_STATION
        and np.isfinite(rise).any()
        and np.nanmax(rise) <= slack
    )
