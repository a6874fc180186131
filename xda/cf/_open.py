"""Opening NetCDF, Zarr and GRIB files, with errors that name the file and the cause."""

import math
import struct
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from xda.support import require

NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def is_netcdf(path: Path) -> bool:
    """Whether the file starts as NetCDF does."""
    return _start(path).startswith(NETCDF_MARKS)


def open_dataset(path: Path, **options: Any) -> xr.Dataset:
    """Open one file lazily, by what it holds rather than by its name."""
    if path.is_dir():
        engine = "zarr"
        require("zarr", "zarr", f"reading {path}")
    elif (start := _start(path)).startswith(NETCDF_MARKS):
        engine = "netcdf4"
    elif b"GRIB" in start:
        engine = "cfgrib"
        require("cfgrib", "grib", f"reading {path}")
        options["backend_kwargs"] = {"indexpath": "", "errors": "raise"}
    else:
        raise ValueError(f"{path} is not NetCDF, Zarr or GRIB")
    try:
        ds = xr.open_dataset(path, engine=engine, decode_timedelta=engine == "cfgrib", **options)
    except Exception as error:  # each backend has its own types
        raise ValueError(f"cannot read {path}; is it damaged or truncated? ({error})") from None
    if engine == "netcdf4" and start.startswith(b"CDF"):
        with path.open("rb") as file:
            if path.stat().st_size < _classic_length(file):
                ds.close()
                raise ValueError(f"{path} is truncated: it is shorter than its header says")
    return ds


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def _classic_length(file: BinaryIO) -> int:
    """The size that a classic NetCDF header implies. The library reads zeros past a file's end."""
    version = file.read(4)[3]

    def number(wide: bool = version == 5) -> int:
        return int(struct.unpack(">q" if wide else ">i", file.read(8 if wide else 4))[0])

    def skip(length: int) -> None:
        file.seek(-length % 4 + length, 1)

    def entries() -> range:
        number(False)
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_TYPE_SIZES[number(False)] * number())

    records, lengths = number(), []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    ends, rows = [0], []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_SIZES[number(False)] * math.prod(filter(None, shape))
        number()
        start = number(version > 1)
        if 0 in shape:
            rows.append((start, size))
        else:
            ends.append(start + size)
    stride = sum(size + (-size % 4 if len(rows) > 1 else 0) for _, size in rows)
    ends += [start + (records - 1) * stride + size for start, size in rows if records > 0]
    return max(ends)
