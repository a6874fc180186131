"""A store as a NetCDF file."""

import os
from pathlib import Path
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from xda import cf
from xda.cycling import RunConfig
from xda.store._format import Format, Label
from xda.store._journal import read_rows, write_rows
from xda.support import atomic, flush

_GROUP = "xda_journal"
_BLOCK = 1 << 24


class NetCDF(Format):
    """A file cannot grow safely, so steps wait in a folder beside it until the run ends."""

    _whole = False  # whether the file holds all that the folder does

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
            return not self.path.exists()

    def unpack(self) -> None:
        self._whole = not (self.folder / "run.json").exists()
        if not (self._whole and self.path.exists()):
            return
        with _open(self.path) as file:
            # run.json comes last: the folder counts only once it is there.
            for name in sorted(file[_GROUP].variables, key=lambda name: name == "run.json"):
                stored = file[_GROUP].variables[name]
                stored.set_auto_mask(False)
                with atomic(self.folder / Path(name).name) as scratch, scratch.open("wb") as out:
                    for start in range(0, len(stored), _BLOCK):
                        out.write(stored[start : start + _BLOCK].tobytes())
                self.place.keep([self.folder / Path(name).name])

    def begin(self, config: RunConfig, label: Label) -> None:
        super().begin(config, label)
        self._whole = False

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        write_rows(self._waiting(step), members, values)

    def keep(self, step: int) -> None:
        self.place.keep([self._waiting(step)])

    def finish(self) -> xr.Dataset:
        if any(self.folder.glob("values-*.bin")):
            self._publish()
        self._whole = True
        return cf.open_dataset(self.path, chunks={})

    def leave(self) -> None:
        if self._whole:
            self.place.remove([self.folder / "run.json", self.folder])

    def _waiting(self, step: int) -> Path:
        return self.folder / f"values-{step}.bin"

    def _publish(self) -> None:
        layout = self.config.layout
        older = cf.open_dataset(self.path) if self.path.exists() else xr.Dataset()

        def read(step: int, members: slice) -> np.ndarray:
            if self._waiting(step).exists():
                return read_rows(self._waiting(step), members, (layout.size,), layout.dtype)
            time, member = older[layout.names[0]].dims[:2]
            return layout.pack(older[layout.names].isel({time: step, member: members}), [member])

        result, scratch = self.label(self._lazy(read)).drop_encoding(), self.folder / "whole.nc"
        chunks = {k: {"chunksizes": result[k].data.chunksize} for k in layout.names}
        with older, dask.config.set(scheduler="synchronous"):
            result.to_netcdf(scratch, encoding=chunks)
        with _open(scratch, "a") as file:
            group = file.createGroup(_GROUP)
            for path in (
                *self.folder.glob("*.json"),
                *self.folder.glob("*.jsonl"),
                *self.folder.glob("particles-*.bin"),
            ):
                size = path.stat().st_size
                dim = group.createDimension(f"{path.name} bytes", size)
                stored = group.createVariable(path.name, "u1", dim.name)
                for start in range(0, size, _BLOCK):
                    stored[start : start + _BLOCK] = np.fromfile(path, "u1", _BLOCK, offset=start)
        flush(scratch)
        os.replace(scratch, self.path)
        self.place.keep([self.path])


def _open(path: Path, mode: Any = "r") -> Any:
    import netCDF4  # which a run without such a store need not load

    return netCDF4.Dataset(path, mode)
