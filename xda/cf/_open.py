"""Opening NetCDF and Zarr files, with errors that name the file and the cause."""

import math
import mmap
import os
import re
import warnings
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xda.cf.conventions._classic import classic_length
from xda.support import TooLargeError, require

NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_SUFFIXES = {
    "NetCDF": "nc nc3 nc4 cdf netcdf h5 hdf5",
    "Zarr": "zarr",
    "GRIB": "grib grib1 grib2 grb grb1 grb2 gb2",
    "text": "csv tsv txt",
    "Parquet": "parquet pq",
    "obs_seq": "obs_seq",
    "another format": "bufr xls xlsx ods json xml html npy npz pkl mat tif png jpg svg pdf feather",
}
_SMALL = 256_000_000  # bytes that any file may declare
_MOST_PACKED = 10_000  # times its size, that a larger one may: deflate packs zeros 1,000 times
_CHUNK_BYTES = 1000  # of memory, that it takes to keep track of a chunk


def is_netcdf(path: Path) -> bool:
    """Whether the file starts as NetCDF does."""
    return _start(path).startswith(NETCDF_MARKS)


def kind_by_suffix(path: str | os.PathLike[str]) -> str | None:
    """The kind of file that a name promises, if any. Compression is looked through."""
    name = re.sub(r"\.(gz|bz2|xz|zip|gzip)$", "", Path(path).name.lower())
    return next((k for k, ends in _SUFFIXES.items() if Path(name).suffix[1:] in ends.split()), None)


def netcdf_file(path: Path) -> Any:
    """A `netCDF4.Dataset` to read, which shares nothing with other handles on the same file.

    The library crashes at a later opening if one of two plain handles read strings and was closed.
    """
    import netCDF4

    if not _start(path).startswith(b"\x89HDF"):
        return netCDF4.Dataset(path)
    with path.open("rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return netCDF4.Dataset(path.name, memory=mapped)  # type: ignore[arg-type]


def netcdf_names(path: Path) -> set[str]:
    """The variables and groups at the top of a NetCDF file; none for any other file."""
    if not is_netcdf(path):
        return set()
    try:
        with netcdf_file(path) as file:
            return {*file.variables, *file.groups}
    except (OSError, RuntimeError, UnicodeError, AttributeError):  # whoever opens it will say so
        return set()


def is_grib(path: Path) -> bool:
    """Whether a file starts as GRIB does, perhaps after a bulletin's heading."""
    return not (path.is_dir() or is_netcdf(path)) and b"GRIB" in _start(path)


def open_dataset(path: Path, **options: Any) -> xr.Dataset:
    """Open NetCDF or Zarr lazily, by what it holds rather than by its name.

    A variable whose times cannot be decoded keeps its numbers and its units.
    """
    if path.is_dir():
        require("zarr", "zarr", f"reading {path}")
    elif not is_netcdf(path):
        raise ValueError(f"{path} is not NetCDF, Zarr or GRIB")
    options |= {"decode_timedelta": False}
    try:
        with warnings.catch_warnings():  # of early dates, and of a dimension that comes twice
            warnings.simplefilter("ignore")
            ds = _decoded(path, options)
    except TooLargeError:
        raise
    except Exception as error:  # each backend has its own types
        raise _damaged(path, error) from None
    if not path.is_dir() and _start(path).startswith(b"CDF"):
        with path.open("rb") as file:
            if path.stat().st_size < classic_length(file):
                ds.close()
                raise ValueError(f"{path} is truncated: it is shorter than its header says")
    return ds


def loaded(ds: xr.Dataset, path: Path) -> xr.Dataset:
    """A file's Dataset, in memory."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ds.load()
    except Exception as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"cannot read {path}; is it damaged or truncated? ({error})")


def _decoded(path: Path, options: dict[str, Any]) -> xr.Dataset:
    plain = {k: v for k, v in options.items() if k != "chunks"} | {"decode_times": False}
    with _opened(path, create_default_indexes=False, **plain) as raw:  # an index would be read
        _check_size(raw, path)
        twice = [k for k, v in raw.variables.items() if len(set(v.dims)) < v.ndim]
        timed = {
            k: _has_dates(v)
            for k, v in raw.variables.items()
            if "since" in str(v.attrs.get("units"))
        }
        timed |= {raw[k].attrs.get("bounds"): False for k, sound in timed.items() if not sound}
    choice: Any = True if all(timed.values()) else timed
    dropped = [*twice, *options.get("drop_variables", ())]
    return _opened(path, decode_times=choice, **options | {"drop_variables": dropped})


def _check_size(ds: xr.Dataset, path: Path) -> None:
    """Raise if a file declares far more than it can hold. Values never written take no room."""
    declared = sum(v.nbytes + _CHUNK_BYTES * _count_chunks(v) for v in ds.variables.values())
    if declared < _SMALL:
        return
    stored = 0
    for part in path.rglob("*") if path.is_dir() else [path]:
        stored += part.stat().st_size if part.is_file() else 0
        if declared < _MOST_PACKED * stored:
            return
    longest = max(ds.sizes, key=lambda dim: ds.sizes[dim])
    raise TooLargeError(
        f"{path} declares {ds.nbytes / 1e9:,.1f} GB of values, with {ds.sizes[longest]:,} along "
        f"{longest!r}, but holds only {stored / 1e3:,.0f} kB: it is damaged, or was never filled"
    )


def _count_chunks(variable: xr.Variable) -> int:
    chunks = variable.encoding.get("preferred_chunks", {})
    return math.prod(-(-size // chunks.get(dim, size or 1)) for dim, size in variable.sizes.items())


def _opened(path: Path, **options: Any) -> xr.Dataset:
    if path.is_dir() or "chunks" in options:  # dask's workers must be able to open it anew
        return xr.open_dataset(path, engine="zarr" if path.is_dir() else "netcdf4", **options)
    # The garbage collector would close a bare handle at any time, and crash a thread that reads.
    file = xr.backends.CachingFileManager(netcdf_file, path.absolute(), lock=NETCDF4_PYTHON_LOCK)
    return xr.open_dataset(xr.backends.NetCDF4DataStore(file), **options)


def _has_dates(variable: xr.Variable) -> bool:
    try:
        xr.decode_cf(xr.Dataset({"time": variable.to_base_variable()})).load()
    except (ValueError, OverflowError, TypeError):
        return False
    return True


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)
