"""An analysis as GRIB messages, each a copy of one of the prior's with new values."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.files._grib import FIELD_KEYS, key_of, messages

_LEAST_BITS = 24  # so that packing loses no increment
_MISSING = 3e38
# GRIB 2's templates for a single forecast, and those for a member of an ensemble.
_ENSEMBLE_TEMPLATES = {0: 1, 8: 11, 40: 41, 42: 43, 32: 33}


def valid_time(handle: Any) -> np.datetime64:
    """The time at which a message holds."""
    text = f"{key_of(handle, 'validityDate'):08}{key_of(handle, 'validityTime'):04}"
    return pd.to_datetime(text, format="%Y%m%d%H%M").to_datetime64()


def rewritten(
    path: Path,
    state: xr.Dataset,
    since: Any,
    now: Any,
    number: int | None,
    own: int | None,
    keep: bool,
) -> Iterator[bytes]:
    """The messages of one member that hold at `since`, with the values of `state` at `now`.

    Args:
        path: the prior's file.
        state: one member at one time.
        since: the time of the messages that are copied.
        now: the time that the copies get.
        number: the member's number that they get; None leaves it as it is.
        own: the number of the messages that are copied; None for any.
        keep: whether that member's messages of other times come too, as they are.
    """
    import eccodes

    with messages(path) as handles:
        for handle in handles:
            if own is not None and key_of(handle, "number", 0) != own:
                continue
            current = valid_time(handle) == since
            if not (current or keep):
                continue
            copy = eccodes.codes_clone(handle)
            try:
                if current and (values := _values(copy, state)) is not None:
                    _set_values(copy, values)
                if current and now != since:
                    _shift(copy, now - since)
                if number is not None:
                    set_number(copy, number, path)
                yield eccodes.codes_get_message(copy)
            except eccodes.CodesInternalError as error:
                raise ValueError(
                    f"ecCodes cannot write a message like those of {path}: {error}"
                ) from None
            finally:
                eccodes.codes_release(copy)


def _values(handle: Any, state: xr.Dataset) -> np.ndarray | None:
    """Those of the variable that a message belongs to, in the message's own order."""
    wanted, level = [key_of(handle, key) for key in FIELD_KEYS], key_of(handle, "level:float")
    for array in state.data_vars.values():
        if [array.attrs.get(f"GRIB_{key}") for key in FIELD_KEYS] != wanted:
            continue
        if (kind := wanted[1]) in array.coords and "GRIB_level" not in array.attrs:
            at = np.flatnonzero(np.isclose(np.ravel(array[kind]), level))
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
    return None


def _set_values(handle: Any, values: np.ndarray) -> None:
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


def _shift(handle: Any, change: np.timedelta64) -> None:
    """Move the forecast's start, so that a sum keeps the length of its period."""
    import eccodes

    text = f"{key_of(handle, 'dataDate'):08}{key_of(handle, 'dataTime'):04}"
    start, steps = pd.to_datetime(text, format="%Y%m%d%H%M") + change, key_of(handle, "stepRange")
    eccodes.codes_set(handle, "dataDate", int(f"{start:%Y%m%d}"))
    eccodes.codes_set(handle, "dataTime", int(f"{start:%H%M}"))
    if key_of(handle, "stepType") != "instant":  # GRIB 2 also states the period's end as a date
        eccodes.codes_set(handle, "stepRange", steps)


def set_number(handle: Any, number: int, path: Path) -> None:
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
