"""The names that NetCDF and Zarr can hold."""

import re
import unicodedata

import xarray as xr

from xda.support import listing

_LONGEST = 255  # bytes, in NetCDF and in most file systems
_ALLOWED = {
    "NetCDF": re.compile(r"[\w\x80-\U0010ffff][^/\x00-\x1f\x7f]*(?<! )"),
    # Each array is a folder, beside the store's own files.
    "Zarr": re.compile(r"(?!\.|zarr\.json$)[^/\\\x00]+"),
}


def check_names(ds: xr.Dataset, kind: str) -> None:
    """Raise unless each variable and dimension would come back from a "NetCDF" or "Zarr" file."""
    names = dict.fromkeys([*ds.variables, *ds.dims])
    unfit = [name for name in names if not _fits(name, kind)]
    if unfit:
        raise ValueError(
            f"{kind} cannot hold the name {listing(unfit)}: give it one of letters, digits and "
            f"underscores first, as in ds.rename({{{unfit[0]!r}: ...}})"
        )


def _fits(name: object, kind: str) -> bool:
    if not isinstance(name, str) or len(name.encode()) > _LONGEST:
        return False
    kept = kind != "NetCDF" or unicodedata.is_normalized("NFC", name)
    return kept and bool(_ALLOWED[kind].fullmatch(name))
