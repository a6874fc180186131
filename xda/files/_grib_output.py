"""An analysis as GRIB messages, each a copy of one of the prior's with new values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda.files._grib import (
    FIELD_KEYS,
    STEP_RANGES,
    Handle,
    as_ranges,
    date_of,
    hours_of,
    key_of,
    messages,
)

_LEAST_BITS = 24  # so that packing loses no increment
_MISSING = 3e38
# GRIB 2's templates for a single forecast, and those for a member of an ensemble.
_ENSEMBLE_TEMPLATES = {0: 1, 8: 11, 40: 41, 42: 43, 32: 33}


@dataclass(frozen=True, eq=False)
class Update:
    """New values for the messages of one member and time.

    Attributes:
        fields: that member's variables on the file's grid.
        change: how much later the new messages hold.
        number: the member's number that they get; None leaves it as it is.
    """

    fields: xr.Dataset
    change: np.timedelta64
    number: int | None


def rewritten(
    path: Path,
    updates: Mapping[tuple[int | None, np.datetime64], Update],
    left_out: xr.Dataset,
    keep: bool,
) -> Iterator[bytes]:
    """A file's messages, with new values.

    Args:
        path: the prior's file.
        updates: by the member's number in the file, or None for any, and by valid time in minutes.
        left_out: variables whose messages are not copied.
        keep: whether the messages that have no update come too, as they are.
    """
    import eccodes

    with messages(path) as handles:
        for handle in handles:
            time = date_of(handle)
            update = updates.get((key_of(handle, "number", 0), time)) or updates.get((None, time))
            if not (update or keep) or _variable_of(handle, left_out) is not None:
                continue
            if update is not None and _is_longer(handle, update.fields):
                continue
            copy = eccodes.codes_clone(handle)
            try:
                if update is not None:
                    _apply(update, copy, path)
                yield eccodes.codes_get_message(copy)
            except eccodes.CodesInternalError as error:
                raise ValueError(
                    f"ecCodes cannot write a message like those of {path}: {error}"
                ) from None
            finally:
                eccodes.codes_release(copy)


def _apply(update: Update, handle: Handle, path: Path) -> None:
    values = _values(handle, update.fields)
    if values is not None:
        _set_values(handle, values)
    if update.change:
        _shift(handle, update.change)
    if update.number is not None:
        set_number(handle, update.number, path)


def _variable_of(handle: Handle, ds: xr.Dataset) -> xr.DataArray | None:
    """The variable that a message belongs to."""
    wanted = [key_of(handle, key) for key in FIELD_KEYS]
    for name, variable in ds.data_vars.variables.items():
        if [variable.attrs.get(f"GRIB_{key}") for key in FIELD_KEYS] == wanted:
            return ds[name]
    return None


def _is_longer(handle: Handle, ds: xr.Dataset) -> bool:
    """Whether a message is over a longer period than its variable, and so would contradict it."""
    first, last = hours_of(handle)
    array = _variable_of(handle, ds)
    ranges = as_ranges("" if array is None else array.attrs.get(STEP_RANGES, ""))
    return any(np.isclose(end, last) and start > first + 1e-6 for start, end in ranges)


def _values(handle: Handle, state: xr.Dataset) -> np.ndarray | None:
    """Those of the variable that a message belongs to, in the message's own order."""
    array = _variable_of(handle, state)
    if array is None:
        return None
    kind = key_of(handle, "typeOfLevel")
    if kind in array.coords and "GRIB_level" not in array.attrs:
        at = np.flatnonzero(np.isclose(np.ravel(array[kind]), key_of(handle, "level:float")))
        if not at.size:
            return None
        array = array.isel({kind: at[0]}, missing_dims="ignore")
    values = array.values.astype(float)
    if values.ndim == 2 and key_of(handle, "alternativeRowScanning"):
        values[1::2] = values[1::2, ::-1]
    if values.size != key_of(handle, "numberOfPoints"):
        raise ValueError(
            f"{array.name!r} has the shape {array.shape}, which is not its GRIB's grid"
        )
    return values.ravel()


def _set_values(handle: Handle, values: np.ndarray) -> None:
    import eccodes

    eccodes.codes_set(handle, "missingValue", _MISSING)
    values = np.nan_to_num(values, nan=_MISSING)
    if np.array_equal(eccodes.codes_get_values(handle).astype("f4"), values.astype("f4")):
        return
    if (values == _MISSING).any():
        eccodes.codes_set(handle, "bitmapPresent", 1)
    if key_of(handle, "packingType") not in ("grid_simple", "grid_ccsds", "grid_ieee"):
        eccodes.codes_set(handle, "packingType", "grid_simple")
    if key_of(handle, "packingType") != "grid_ieee":
        eccodes.codes_set(handle, "decimalScaleFactor", 0)
        eccodes.codes_set(handle, "bitsPerValue", _LEAST_BITS)
    eccodes.codes_set_values(handle, values)


def _shift(handle: Handle, change: np.timedelta64) -> None:
    """Move the forecast's start, so that a sum keeps the length of its period."""
    import eccodes

    start = pd.Timestamp(date_of(handle, "data") + change)
    steps = key_of(handle, "stepRange")
    eccodes.codes_set(handle, "dataDate", int(f"{start:%Y%m%d}"))
    eccodes.codes_set(handle, "dataTime", int(f"{start:%H%M}"))
    if key_of(handle, "stepType") != "instant":  # GRIB 2 also states the period's end as a date
        eccodes.codes_set(handle, "stepRange", steps)


def set_number(handle: Handle, number: int, path: Path) -> None:
    """Make a message a member's. GRIB 1 has room for that only in ECMWF's local section."""
    import eccodes

    template = key_of(handle, "productDefinitionTemplateNumber")
    if key_of(handle, "edition") == 2 and template in _ENSEMBLE_TEMPLATES:
        eccodes.codes_set(handle, "productDefinitionTemplateNumber", _ENSEMBLE_TEMPLATES[template])
    elif (
        key_of(handle, "edition") == 1
        and key_of(handle, "number") is None
        and key_of(handle, "centre") == "ecmf"
    ):
        eccodes.codes_set(handle, "setLocalDefinition", 1)
        eccodes.codes_set(handle, "localDefinitionNumber", 1)
    if key_of(handle, "number") is None or number > 255:
        raise ValueError(
            f"messages like those of {path} have no room for the number of member {number}: "
            "write NetCDF, or a file for each member"
        )
    eccodes.codes_set(handle, "number", number)


def check_writable(path: Path, members: int, edition: int | None) -> None:
    """Raise unless messages like a file's can hold so many members, in that edition of GRIB."""
    with messages(path) as handles:
        for handle in handles:
            if edition not in (None, key_of(handle, "edition")):
                raise ValueError(f"{path} is not GRIB {edition}: name the output .grib")
            if members > 1:
                set_number(handle, members - 1, path)
