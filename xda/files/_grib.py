"""GRIB files of any mixture, of which cfgrib alone opens only a part."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from xda.support import require

Handle = int  # ecCodes's number for a message that it holds
FIELD_KEYS = ("paramId", "typeOfLevel", "stepType")  # which tell one variable from another
_PLACE_KEYS = ("number", "level:float", "dataDate", "dataTime")
_VALUE_KEYS = ("md5DataSection", "referenceValue", "binaryScaleFactor", "decimalScaleFactor")
STEP_RANGES = "GRIB_stepRange"  # the periods of a sum or a mean in hours, such as "0-6 6-12"
_IRREGULAR = "irregular"  # in their place, if the lead time does not tell the period
_LABELS = ("number", "time", "step")  # cfgrib's dimensions beside the levels and the grid
_LOG_SURFACE_PRESSURE = 152  # ECMWF's parameter, which is labelled as model level 1
_NOT_PRESSURES = ("pressureFromGround", "pressureFromGroundLayer")  # though they are in Pa


@contextmanager
def messages(path: Path) -> Iterator[Iterator[Handle]]:
    """Each message's ecCodes handle in turn."""
    require("cfgrib", "grib", f"reading {path}")
    import eccodes

    def handles(file: BinaryIO) -> Iterator[Handle]:
        while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
            try:
                yield handle
            finally:
                eccodes.codes_release(handle)

    # NCEP packs u and v into one message.
    eccodes.codes_grib_multi_support_on()
    try:
        with path.open("rb") as file:
            eccodes.codes_grib_multi_support_reset_file(file)
            yield handles(file)
    except eccodes.CodesInternalError as error:
        raise ValueError(f"cannot read {path}; is it damaged or truncated? ({error})") from None
    finally:
        eccodes.codes_grib_multi_support_off()


def key_of(handle: Handle, key: str, default: Any = None) -> Any:
    """A key, which may end in ":float", if the message has it."""
    import eccodes

    name, _, kind = key.partition(":")
    if not eccodes.codes_is_defined(handle, name):
        return default
    if kind:
        return eccodes.codes_get(handle, name, float)
    return eccodes.codes_get(handle, name, int if name.endswith("Step") else None)


def date_of(handle: Handle, kind: str = "validity") -> np.datetime64:
    """The time at which a message holds or, for the `kind` "data", its forecast's start."""
    date = key_of(handle, f"{kind}Date")
    time = key_of(handle, f"{kind}Time")
    day = np.datetime64(f"{date // 10000:04}-{date // 100 % 100:02}-{date % 100:02}")
    return day + np.timedelta64(time // 100 * 60 + time % 100, "m")


def hours_of(handle: Handle) -> tuple[float, float]:
    """The start and the end of a message's period, in hours after its forecast's start."""
    first = key_of(handle, "startStep", 0)
    last = key_of(handle, "endStep", 0)  # in the same unit, whichever that is
    if not last:
        return 0.0, 0.0
    hours = float((date_of(handle) - date_of(handle, "data")) / np.timedelta64(1, "h"))
    return hours * first / last, hours


def joined_ranges(groups: list[list[str]]) -> str:
    """The `STEP_RANGES` of several files, which are given in groups of members."""
    ranges: set[tuple[float, float]] = set()
    for members in groups:
        by_member = [as_ranges(text) for text in members]
        lengths = {
            tuple(round(last - first, 4) for first, last in periods) for periods in by_member
        }
        if len(lengths) > 1 or _IRREGULAR in members:
            return _IRREGULAR
        ranges.update(by_member[0])
    return _as_text(ranges)


def _as_text(ranges: set[tuple[float, float]]) -> str:
    if len({last for _, last in ranges}) < len(ranges):
        return _IRREGULAR
    return " ".join(f"{first:.10g}-{last:.10g}" for first, last in sorted(ranges))


def as_ranges(text: str) -> list[tuple[float, float]]:
    """The first and last hour of each of some `STEP_RANGES`."""
    return [(float(first), float(last)) for first, last in re.findall(r"([\d.]+)-([\d.]+)", text)]


def open_grib(path: Path) -> xr.Dataset:
    """Every field of a file, lazily."""
    with messages(path) as handles:
        listed = pd.DataFrame([_description(handle) for handle in handles])
    if listed.empty:
        raise ValueError(f"{path} is not NetCDF, Zarr or GRIB")
    # Of sums that end together, the shortest: the longer ones follow from it and earlier steps.
    latest = listed.groupby([*FIELD_KEYS, *_PLACE_KEYS, "last"])["first"].transform("max")
    listed = listed[listed["first"] == latest]
    listed = listed[~listed.duplicated() | (listed["stepType"] == "instant")]
    _check_distinct(listed, path)
    fields = listed.groupby(list(FIELD_KEYS), sort=False)
    with tempfile.TemporaryDirectory() as folder:  # for one index that serves all fields
        parts = [
            _field(path, dict(zip(FIELD_KEYS, key, strict=True)), rows, folder)
            for key, rows in fields
        ]
    try:
        return _merged(parts)
    except ValueError as error:
        raise ValueError(f"the fields of {path} do not fit together: {error}") from None


def _description(handle: Handle) -> dict[str, Any]:
    """What tells a message from others. GFS sends some sums twice, which is no conflict."""
    keys = {key: key_of(handle, key, 0) for key in (*FIELD_KEYS, *_PLACE_KEYS, "md5GridSection")}
    first, last = hours_of(handle)
    keys["values"] = tuple(key_of(handle, key) for key in _VALUE_KEYS)
    return keys | {"first": first, "last": last, "stepRange": key_of(handle, "stepRange")}


def _check_distinct(listed: pd.DataFrame, path: Path) -> None:
    """Raise where cfgrib would keep one message of several, without a word."""
    twice = listed.duplicated([*FIELD_KEYS, *_PLACE_KEYS, "last"])
    if twice.any():
        row = listed[twice].iloc[0]
        raise ValueError(
            f"{path} has several messages of the parameter {row['paramId']} on "
            f"{row['typeOfLevel']} {row['level:float']:g} for one time and member: split it with "
            "grib_copy, into a file for each member or grid"
        )


def _field(path: Path, keys: dict[str, Any], rows: pd.DataFrame, folder: str) -> xr.Dataset:
    keys = {k: np.asarray(v).item() for k, v in keys.items()}  # older pandas gives NumPy's types
    summed = keys["stepType"] != "instant"
    chosen = {"stepRange": rows["stepRange"].unique().tolist()} if summed else {}
    options = {"indexpath": f"{folder}/{{short_hash}}.idx", "errors": "raise", "squeeze": False}
    options |= {"filter_by_keys": keys | chosen, "ignore_keys": ["dataType", "totalNumber"]}
    options |= {"read_keys": ["pv"] if keys["typeOfLevel"] == "hybrid" else []}
    try:
        ds = xr.open_dataset(
            path, engine="cfgrib", decode_timedelta=True, chunks={}, backend_kwargs=options
        )
    except Exception as error:  # cfgrib's own types
        raise ValueError(f"cfgrib cannot open {keys} of {path}: {error}") from None
    (name,) = ds.data_vars
    if name == "unknown" and keys["paramId"]:
        ds = ds.rename({name: f"p{keys['paramId']}"})
    if summed:
        ranges = set(zip(rows["first"], rows["last"], strict=True))
        next(iter(ds.data_vars.values())).attrs[STEP_RANGES] = _as_text(ranges)
    ds = ds.drop_vars("valid_time", errors="ignore")
    return ds.assign_coords(
        {k: v.compute() for k, v in ds.coords.variables.items() if k not in ds.dims}
    )


def _merged(parts: list[xr.Dataset]) -> xr.Dataset:
    """Fields as one Dataset. Those of one name get their kind of level or step as a suffix."""
    names = [str(next(iter(ds.data_vars))) for ds in parts]
    kinds = [ds[name].attrs["GRIB_typeOfLevel"] for ds, name in zip(parts, names, strict=True)]
    pairs = list(zip(names, kinds, strict=True))
    named = []
    for ds, (name, kind) in zip(parts, pairs, strict=True):
        attrs = ds[name].attrs
        unique = name
        if kind != "isobaricInhPa" and any(k == name and other != kind for k, other in pairs):
            unique += f"_{kind}"
        if pairs.count((name, kind)) > 1 and attrs["GRIB_stepType"] != "instant":
            unique += f"_{attrs['GRIB_stepType']}"
        named.append(_with_level(ds.rename({name: unique}), unique, kind))
    if len({ds["latitude"].shape + ds["longitude"].shape for ds in named if "latitude" in ds}) > 1:
        raise ValueError("they lie on several grids: split the file with grib_copy")
    joined = xr.merge(named, compat="no_conflicts", join="outer", combine_attrs="drop_conflicts")
    for ds in named:
        (array,) = ds.data_vars.values()
        name = str(array.name)
        joined[name].attrs = dict(array.attrs)
        kind = array.attrs["GRIB_typeOfLevel"]
        if kind in array.dims and joined.sizes[kind] > ds.sizes[kind]:
            joined[name].attrs["GRIB_levels"] = ds[kind].values
    if "isobaricInhPa" in joined.dims:
        joined = joined.sortby("isobaricInhPa", ascending=False)
    time_attrs = {"standard_name": "time", "long_name": "time"}
    joined.coords["valid_time"] = (
        (joined["time"] + joined["step"]).drop_attrs().assign_attrs(time_attrs).variable
    )
    single = [*_LABELS, *(kinds[:1] if len(set(kinds)) == 1 else ())]
    return joined.squeeze([dim for dim in single if joined.sizes.get(dim) == 1])


def _with_level(ds: xr.Dataset, name: str, kind: str) -> xr.Dataset:
    """A single level that is no pressure goes into the attributes: variables differ in it."""
    if kind in _NOT_PRESSURES:
        ds[kind].attrs = {"long_name": "pressure below that of the ground, in Pa"}
    logarithm = ds[name].attrs["GRIB_paramId"] == _LOG_SURFACE_PRESSURE
    layered = kind.startswith("isobaric") or (kind == "hybrid" and not logarithm)
    if kind not in ds.dims or ds.sizes[kind] > 1 or layered:
        return ds
    ds[name].attrs["GRIB_level"] = float(np.ravel(ds[kind])[0])
    return ds.squeeze(kind, drop=True)
