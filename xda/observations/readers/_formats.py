"""The readers of files: the built-in ones, and those that other packages register."""

import sys
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import xarray as xr

from xda import cf
from xda.observations.readers._netcdf import load_netcdf
from xda.observations.readers._reader import Reader
from xda.observations.readers._refusals import refuse_foreign
from xda.observations.readers.columns._table import Table
from xda.observations.readers.formats._bufr import BUFRReader
from xda.observations.readers.formats._ghcn import GHCNReader
from xda.observations.readers.formats._ioda import IODAReader
from xda.observations.readers.formats._isd import ISDReader
from xda.observations.readers.formats._ndbc import NDBCReader
from xda.observations.readers.formats._obs_seq import ObsSeqReader
from xda.observations.readers.formats._ocean import ArgoReader, GHRSSTReader
from xda.observations.readers.formats._tables import ExcelReader, ParquetReader
from xda.observations.readers.text._decode import recode
from xda.observations.readers.text._delimited import read_text
from xda.observations.readers.text._unpack import contents
from xda.support import ObservationWarning, one_of, warn

ENTRY_POINT = "xda.readers"
_HEAD = 4096  # bytes of a file by which its format is guessed


class NetCDFReader(Reader):
    """CF's discrete sampling geometries."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return cf.is_netcdf(path)

    def read(self, path: Path, **options: Any) -> xr.Dataset:
        return load_netcdf(path)


class TextReader(Reader):
    """Delimited text, which may be compressed or in an archive. It is the last resort."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return True

    def read(self, path: Path, **options: Any) -> list[Table]:
        with path.open("rb") as file:  # before all of a large file is read
            refuse_foreign(file.read(_HEAD), str(path))
        tables = []
        faults = []
        layout = options["columns"], options.get("separator"), options.get("names")
        for name, data in contents(path).items():
            try:
                text = recode(data, name, options["encoding"])
                tables.append(read_text(text, name, *layout))
            except ValueError as fault:  # an archive may hold notes beside its tables
                faults.append(fault)
        if faults and not tables:
            raise faults[0]
        for skipped in faults:
            warn(f"a file in an archive was passed over: {skipped}", ObservationWarning)
        return tables


# In the order in which they are asked.
_BUILT_IN: dict[str, Reader] = {
    "ioda": IODAReader(),
    "argo": ArgoReader(),
    "ghrsst": GHRSSTReader(),
    "netcdf": NetCDFReader(),
    "parquet": ParquetReader(),
    "excel": ExcelReader(),
    "bufr": BUFRReader(),
    "obs_seq": ObsSeqReader(),
    "isd": ISDReader(),
    "ghcn": GHCNReader(),
    "ndbc": NDBCReader(),
    "text": TextReader(),
}


def choose_reader(path: Path, format: str | Reader | None) -> Reader:
    """The reader that `format` names, or else the first that recognises the file."""
    if isinstance(format, type):
        raise TypeError(f"format must be an instance, as in {format.__name__}(), not its class")
    if isinstance(format, Reader):
        return format
    entries = _registered(tuple(sys.path))
    if format is not None:
        one_of("format", format, [*_BUILT_IN, *entries])
        return entries[format].load()() if format in entries else _BUILT_IN[format]
    with path.open("rb") as file:
        head = file.read(_HEAD)
    for name, entry in entries.items():
        try:
            reader = entry.load()()
            if reader.recognises(path, head):
                return reader
        except Exception as fault:  # one broken package must not stop every other file
            warn(f"the reader {name!r} ({entry.value}) failed, and was passed over: {fault}")
    return next(reader for reader in _BUILT_IN.values() if reader.recognises(path, head))


@lru_cache(1)
def _registered(search_path: tuple[str, ...]) -> dict[str, EntryPoint]:
    """Other packages' entry points, found once for each state of Python's search path."""
    return {e.name: e for e in entry_points(group=ENTRY_POINT)}
