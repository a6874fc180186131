"""GRIB files of any mixture, of which cfgrib alone opens only a part."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.support import require

FIELD_KEYS = ("paramId", "typeOfLevel", "stepType")  # which tell one variable from another
_PLACE_KEYS = ("number", "level:float", "dataDate", "dataTime", "startStep", "endStep")
_LABELS = ("number", "time", "step")  # cfgrib's dimensions beside the levels and the grid
_LOG_SURFACE_PRESSURE = 152  # ECMWF's parameter, which is labelled as model level 1
_NOT_PRESSURES = ("pressureFromGround", "pressureFromGroundLayer")  # though they are in Pa


@contextmanager
def messages(path: Path) -> Iterator[Iterator[Any]]:
    """Each message's ecCodes handle in turn."""
    require("cfgrib", "grib", f"reading {path}")
    import eccodes

    def each(file: Any) -> Iterator[Any]:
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
            yield each(file)
    except eccodes.CodesInternalError as error:
        raise ValueError(f"cannot read {path}; is it damaged or truncated? ({error})") from None
    finally:
        eccodes.codes_grib_multi_support_off()


def key_of(handle: Any, key: str, default: Any = None) -> Any:
    """A key, which may end in ":float", if the message has it."""
    import eccodes

    name, _, kind = key.partition(":")
    if not eccodes.codes_is_defined(handle, name):
        return default
    return eccodes.codes_get(
        handle, name, float if kind else int if name.endswith("Step") else None
    )


def open_grib(path: Path) -> xr.Dataset:
    """Every field of a file, lazily."""
    keys = [*FIELD_KEYS, *_PLACE_KEYS, "md5GridSection"]
    with messages(path) as handles:
        listed = pd.DataFrame([[key_of(h, k, 0) for k in keys] for h in handles], columns=keys)
    if listed.empty:
        raise ValueError(f"{path} is not NetCDF, Zarr or GRIB")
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


def _check_distinct(listed: pd.DataFrame, path: Path) -> None:
    """Raise where cfgrib would keep one message of several, without a word."""
    same = [k for k in listed if k not in ("md5GridSection", "startStep")]
    if (twice := listed.duplicated(same)).any():
        row = listed[twice].iloc[0]
        raise ValueError(
            f"{path} has several messages of the parameter {row['paramId']} on "
            f"{row['typeOfLevel']} {row['level:float']:g} for one time and member: split it with "
            "grib_copy, into a file for each member, grid or period"
        )


def _field(path: Path, keys: dict[str, Any], rows: pd.DataFrame, folder: str) -> xr.Dataset:
    keys = {k: np.asarray(v).item() for k, v in keys.items()}  # older pandas gives NumPy's types
    options = {"indexpath": f"{folder}/{{short_hash}}.idx", "errors": "raise", "squeeze": False}
    options |= {"filter_by_keys": keys, "ignore_keys": ["dataType", "totalNumber"]}
    options |= {"read_keys": ["pv"] * (keys["typeOfLevel"] == "hybrid")}
    try:
        ds = xr.open_dataset(
            path, engine="cfgrib", decode_timedelta=True, chunks={}, backend_kwargs=options
        )
    except Exception as error:  # cfgrib's own types
        raise ValueError(f"cfgrib cannot open {keys} of {path}: {error}") from None
    ((name, array),) = ds.data_vars.items()
    ds = ds.rename({name: f"p{keys['paramId']}"}) if name == "unknown" and keys["paramId"] else ds
    lengths = (rows["endStep"] - rows["startStep"])[rows["endStep"] > 0]
    if keys["stepType"] != "instant" and rows["startStep"].any():
        last = rows.loc[rows["startStep"].idxmax()]
        regular = f"{last['startStep']}-{last['endStep']}"
        array.attrs["GRIB_stepRange"] = regular if lengths.nunique() == 1 else "irregular"
        next(iter(ds.data_vars.values())).attrs.update(array.attrs)
    ds = ds.drop_vars("valid_time", errors="ignore")
    return ds.assign_coords(
        {k: v.compute() for k, v in ds.coords.variables.items() if k not in ds.dims}
    )


def _merged(parts: list[xr.Dataset]) -> xr.Dataset:
    names = [str(next(iter(ds.data_vars))) for ds in parts]
    kinds = [ds[name].attrs["GRIB_typeOfLevel"] for ds, name in zip(parts, names, strict=True)]
    pairs, out = list(zip(names, kinds, strict=True)), []
    for ds, (name, kind) in zip(parts, pairs, strict=True):
        attrs, own = ds[name].attrs, name
        if kind != "isobaricInhPa" and any(k == name and other != kind for k, other in pairs):
            own += f"_{kind}"
        if pairs.count((name, kind)) > 1 and attrs["GRIB_stepType"] != "instant":
            own += f"_{attrs['GRIB_stepType']}"
        out.append(_with_level(ds.rename({name: own}), own, kind))
    if len({ds["latitude"].shape + ds["longitude"].shape for ds in out if "latitude" in ds}) > 1:
        raise ValueError("they lie on several grids: split the file with grib_copy")
    joined = xr.merge(out, compat="no_conflicts", join="outer", combine_attrs="drop_conflicts")
    for ds in out:
        (array,) = ds.data_vars.values()
        name = str(array.name)
        joined[name].attrs, kind = dict(array.attrs), array.attrs["GRIB_typeOfLevel"]
        if kind in array.dims and joined.sizes[kind] > ds.sizes[kind]:
            joined[name].attrs["GRIB_levels"] = ds[kind].values
    if "isobaricInhPa" in joined.dims:
        joined = joined.sortby("isobaricInhPa", ascending=False)
    said = {"standard_name": "time", "long_name": "time"}
    joined.coords["valid_time"] = (
        (joined["time"] + joined["step"]).drop_attrs().assign_attrs(said).variable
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
