"""The readers of files: the built-in ones, and those that other packages register."""

import sys
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import pandas as pd

from xda import cf
from xda.observations.readers._columns import Table
from xda.observations.readers._netcdf import read_dataset
from xda.observations.readers._positions import station_ids
from xda.observations.readers.text._decode import contents, decode
from xda.observations.readers.text._delimited import read_text
from xda.support import ObservationWarning, one_of, warn

ENTRY_POINT = "xda.readers"
_HEAD = 4096  # bytes of a file by which its format is guessed


class Reader:
    """Base class of readers of observation files.

    A package registers a subclass under the entry point `xda.readers`. The entry's name then serves
    as `format=`, and `read_observations` asks it about each file before its own readers.
    """

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether a file, which starts with the bytes `head`, is in this format."""
        return False

    def read(self, path: Path, **options: Any) -> Any:
        """The reports, as a DataFrame or a CF Dataset that `read_observations` would take.

        A list of them is several tables. `options` are the caller's `columns`, `separator` and
        `encoding`, and later releases may add more. xda itself applies `columns` to the result.
        """
        raise NotImplementedError(f"{type(self).__name__} must override read")


class NetCDFReader(Reader):
    """CF's discrete sampling geometries."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return cf.is_netcdf(path)

    def read(self, path: Path, **options: Any) -> Table:
        with cf.open_dataset(path) as ds:
            return read_dataset(ds, str(path), options["columns"])


class TextReader(Reader):
    """Delimited text, which may be compressed or in an archive. It is the last resort."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return True

    def read(self, path: Path, **options: Any) -> list[Table]:
        files, tables, faults = contents(path), [], []
        for name, data in files.items():
            try:
                text, guessed = decode(data, name, options["encoding"])
                tables.append(read_text(text, name, options["columns"], options.get("separator")))
            except ValueError as fault:  # an archive may hold notes beside its tables
                faults.append(fault)
                continue
            ids = station_ids(tables[-1]) if guessed else None
            if ids is not None and not "".join(pd.unique(ids)).isascii():
                warn(
                    f"{name} is not Unicode; its code page was guessed. "
                    "If station names look wrong, pass encoding=",
                    ObservationWarning,
                )
        if faults and not tables:
            raise faults[0]
        for skipped in faults:
            warn(f"a file in an archive was passed over: {skipped}", ObservationWarning)
        return tables


_BUILT_IN: dict[str, Reader] = {"netcdf": NetCDFReader(), "text": TextReader()}


def choose_reader(path: Path, format: str | Reader | None) -> Reader:
    """The reader that `format` names, or else the first that recognises the file."""
    if isinstance(format, type):
        raise TypeError(f"format must be an instance, as in {format.__name__}(), not its class")
    if isinstance(format, Reader):
        return format
    entries = _registered(tuple(sys.path))
    if format is not None:
        one_of("format", format, [*_BUILT_IN, *entries])
        return _BUILT_IN.get(format) or entries[format].load()()
    with path.open("rb") as file:
        head = file.read(_HEAD)
    for name, entry in entries.items():
        try:
            if (reader := entry.load()()).recognises(path, head):
                return reader
        except Exception as fault:  # one broken package must not stop every other file
            warn(f"the reader {name!r} ({entry.value}) failed, and was passed over: {fault}")
    return next(reader for reader in _BUILT_IN.values() if reader.recognises(path, head))


@lru_cache(1)
def _registered(search_path: tuple[str, ...]) -> dict[str, EntryPoint]:
    """The entry points, found once for each state of Python's search path."""
    return {entry.name: entry for entry in entry_points(group=ENTRY_POINT)}
