"""A store as a NetCDF file."""

import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import dask
import dask.array
import numpy as np
import xarray as xr

from xda import cf
from xda.cycling import RunConfig
from xda.store._errors import damaged
from xda.store._format import Format, Label
from xda.store._journal import FILES
from xda.store._rows import read_rows, write_rows
from xda.store._seals import Seal, checksum, is_sealed, seal
from xda.support import atomic, listing

if TYPE_CHECKING:
    import netCDF4

_GROUP = "xda_journal"
_BLOCK = 1 << 22
_VALUES = r"values-\d+\.bin"
_OURS = rf"({FILES}|{_VALUES})(\.new)?|whole\.nc|lock|owner"


class NetCDF(Format):
    """A file cannot grow safely, so steps wait in a folder beside it until the run ends."""

    name = "NetCDF"
    keeps_folder = False
    _whole = False  # whether the file holds all that the folder does
    _interrupted = False  # whether an earlier call left the folder

    @property
    def folder(self) -> Path:
        return self.path.with_name(f"{self.path.name}.part")

    def is_ours(self) -> bool:
        self.place.fetch(self.path)
        self.place.fetch(self.folder)
        try:
            with _open(self.path) as file:
                return _GROUP in file.groups
        except OSError:
            if self.path.is_file() and cf.is_netcdf(self.path):
                raise damaged(self.place.address, "NetCDF cannot open it") from None
            return not self.path.exists()

    def unpack(self, wanted: bool) -> None:
        self._interrupted = (self.folder / "run.json").exists()
        if self._interrupted:
            return
        self._whole = self.path.exists() or not (self.folder / "steps.jsonl").exists()
        if not (wanted and self.path.exists()):
            return
        with self._reading() as file:
            # run.json comes last: the folder counts only once it is there.
            for name in sorted(file[_GROUP].variables, key=lambda name: name == "run.json"):
                stored = file[_GROUP].variables[name]
                stored.set_auto_mask(False)
                with atomic(self.folder / Path(name).name) as scratch, scratch.open("wb") as out:
                    for start in range(0, len(stored), _BLOCK):
                        out.write(stored[start : start + _BLOCK].tobytes())
                self.place.keep([self.folder / Path(name).name])

    def clear(self) -> None:
        self._whole = False
        journal = [self.folder / "steps.jsonl", *self._files(rf"{FILES}|{_VALUES}")]
        self.place.remove([self.path.resolve() if self.path.is_symlink() else self.path, *journal])

    def begin(self, config: RunConfig, label: Label) -> None:
        super().begin(config, label)
        self._rehearse()
        self._whole = False

    def _rehearse(self) -> None:
        """Write the result without its members, so that what NetCDF cannot hold is found now."""
        result = self.label(self._lazy(np.empty)).drop_encoding()
        blanks = {name: ((), 0, result[name].attrs) for name in self.config.layout.names}
        try:
            result.assign(blanks).to_netcdf(self.folder / "whole.nc")
        except (TypeError, ValueError) as error:
            raise ValueError(f"NetCDF cannot hold this run's labels: {error}") from None

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        write_rows(self._waiting(step), members, values)

    def keep(self, step: int) -> dict[str, Seal]:
        self.place.keep([self._waiting(step)])
        return {self._waiting(step).name: seal(self._waiting(step))}

    def check(self, config: RunConfig, steps: Mapping[int, Mapping[str, Seal] | None]) -> None:
        published = 0
        if self.path.exists():
            with self._reading() as file:
                sums = json.loads(getattr(file[_GROUP], "checksums", "{}"))
                changed = [k for k in sums if k not in file.variables or _sum(file[k]) != sums[k]]
                published = len(file[config.layout.names[0]])
            if changed:
                raise damaged(self.place.address, f"the values of {listing(changed)} have changed")
        for step, seals in steps.items():
            path = self._waiting(step)
            waits = path.exists() or step >= published
            if waits and not is_sealed(path, (seals or {}).get(path.name)):
                cause = f"the file {path.name} of step {step + 1} is missing or has changed"
                raise damaged(self.place.address, cause)

    @contextmanager
    def _reading(self) -> Iterator["netCDF4.Dataset"]:
        try:
            with _open(self.path) as file:
                yield file
        except (RuntimeError, IndexError) as error:  # the library's, for what it cannot read
            raise damaged(self.place.address, f"NetCDF cannot read it ({error})") from None

    def finish(self, done: int, changed: bool) -> xr.Dataset:
        if changed or self._interrupted:
            self._publish(done)
        self._whole = True
        return cf.open_dataset(self.path, chunks={})

    def leave(self) -> None:
        if self._whole:
            # run.json goes first: without it the others do not count.
            self.place.remove([self.folder / "run.json", *self._files(_OURS), self.folder])

    def _files(self, pattern: str) -> list[Path]:
        """Those of the folder that have such names. It may hold the user's own files too."""
        names = {*os.listdir(self.folder), "owner"}  # at a URL, that one is never local
        return [self.folder / name for name in sorted(names) if re.fullmatch(pattern, name)]

    def _waiting(self, step: int) -> Path:
        return self.folder / f"values-{step}.bin"

    def _publish(self, done: int) -> None:
        layout = self.config.layout
        older = cf.open_dataset(self.path) if self.path.exists() else xr.Dataset()

        def read(step: int, members: slice) -> np.ndarray:
            if step >= done:  # the run has lost the truth
                return np.full((members.stop - members.start, layout.size), np.nan, layout.dtype)
            if self._waiting(step).exists():
                return read_rows(self._waiting(step), members, (layout.size,), layout.dtype)
            time, member = older[layout.names[0]].dims[:2]
            return layout.pack(older[layout.names].isel({time: step, member: members}), [member])

        result = self.label(self._lazy(read)).drop_encoding()
        scratch = self.folder / "whole.nc"
        chunks = {k: {"chunksizes": result[k].data.chunksize} for k in layout.names}
        with older, dask.config.set(scheduler="synchronous"):
            result.to_netcdf(scratch, encoding=chunks)
        with _open(scratch, "a") as file:
            group = file.createGroup(_GROUP)
            group.checksums = json.dumps({k: _sum(v) for k, v in file.variables.items()})
            for path in self._files(FILES):
                size = path.stat().st_size
                dim = group.createDimension(f"{path.name} bytes", size)
                stored = group.createVariable(path.name, "u1", dim.name)
                for start in range(0, size, _BLOCK):
                    stored[start : start + _BLOCK] = np.fromfile(path, "u1", _BLOCK, offset=start)
        with atomic(self.path) as final:
            shutil.move(scratch, final)
        self.place.keep([self.path])


def _sum(variable: "netCDF4.Variable") -> int:
    """The checksum of a variable's values as they are stored, which are read a block at a time."""
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    if variable.dtype is str:
        return checksum([repr(np.ravel(variable[...]).tolist()).encode()])
    if not variable.ndim:
        return checksum([np.asarray(variable[...]).tobytes()])
    rows = max(_BLOCK * len(variable) // max(8 * int(variable.size), 1), 1)
    return checksum(variable[k : k + rows].tobytes() for k in range(0, len(variable), rows))


def _open(path: Path, mode: Literal["r", "a"] = "r") -> "netCDF4.Dataset":
    import netCDF4  # which a run without such a store need not load

    return netCDF4.Dataset(path, mode)
