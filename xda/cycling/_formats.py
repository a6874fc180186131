"""The two kinds of store. Each is an ordinary Dataset that also holds its run's journal."""

import os
import shutil
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from xda._files import atomic
from xda.cf._open import open_dataset
from xda.cycling._job import Job
from xda.cycling._journal import read_rows, write_rows
from xda.cycling._prior import pieces

Label = Callable[[Any], xr.Dataset]  # from values (time, member, size) to the result
_GROUP = "xda_journal"
_BLOCK = 1 << 24


class Format:
    """Where a store keeps its journal, and how steps become a Dataset."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def folder(self) -> Path:
        """The journal's folder."""
        raise NotImplementedError

    def is_ours(self) -> bool:
        """Whether what lies at the path, if anything, is a store."""
        raise NotImplementedError

    def unpack(self) -> None:
        """Make the journal ready in its folder."""

    def begin(self, job: Job, label: Label) -> None:
        """Get ready for `write`."""
        self.job, self.label = job, label
        self.runs = list(pieces(slice(0, job.members), job.state_bytes))

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        """Keep part of the result."""
        raise NotImplementedError

    def finish(self) -> xr.Dataset:
        """Complete the store, and open it lazily."""
        raise NotImplementedError

    def leave(self) -> None:
        """Tidy up, with the lock still held."""

    def _lazy(self, read: Callable[..., np.ndarray]) -> Any:
        """The values, from `read(step, members)`."""
        job = self.job
        chunks = (
            (1,) * len(job.instants),
            tuple(r.stop - r.start for r in self.runs),
            (job.layout.size,),
        )

        def block(block_id: tuple[int, ...]) -> np.ndarray:
            return read(block_id[0], self.runs[block_id[1]])[None]

        meta = np.empty((0, 0, 0), job.layout.dtype)
        return dask.array.map_blocks(block, chunks=chunks, dtype=job.layout.dtype, meta=meta)


class Zarr(Format):
    """Steps go straight into their chunks; those not yet taken read as NaN."""

    @property
    def folder(self) -> Path:
        return self.path / ".xda"

    def is_ours(self) -> bool:
        if "zarr" not in xr.backends.list_engines():
            raise ValueError(f"the store {self.path} needs zarr: install xda with the extra [zarr]")
        return (
            not self.path.exists()
            or self.folder.is_dir()
            or (self.path.is_dir() and not os.listdir(self.path))
        )

    def begin(self, job: Job, label: Label) -> None:
        super().begin(job, label)
        self._describe()

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        import zarr

        return {
            name: zarr.open_array(str(self.path / name), mode="r+")
            for name in self.job.layout.names
        }

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        for name, variable in self.job.layout.variables(values, ["_member"]).items():
            self._arrays[name][step, members] = variable.values

    def finish(self) -> xr.Dataset:
        self._describe()
        return xr.open_zarr(str(self.path), consolidated=True, decode_timedelta=True)

    def _describe(self) -> None:
        """Write all but the members' values to a scratch folder, and rename each file in."""
        scratch = self.folder / "description"
        shutil.rmtree(scratch, ignore_errors=True)
        result = self.label(self._lazy(np.empty)).drop_encoding()
        for name, variable in result.variables.items():
            if variable.chunks and name not in self.job.layout.names:
                variable.load(scheduler="synchronous")
        # Version 2 has consolidated metadata in its specification, and more readers.
        result.to_zarr(
            str(scratch), compute=False, zarr_format=2, consolidated=True, write_empty_chunks=True
        )
        files = [path for path in scratch.rglob("*") if path.is_file()]
        for path in sorted(files, key=lambda path: path.name == ".zmetadata"):
            target = self.path / path.relative_to(scratch)
            target.parent.mkdir(exist_ok=True)
            os.replace(path, target)
        shutil.rmtree(scratch)


class NetCDF(Format):
    """A file cannot grow safely, so steps wait in a folder beside it until the run ends."""

    _whole = False  # whether the file holds all that the folder does

    @property
    def folder(self) -> Path:
        return self.path.with_name(f"{self.path.name}.part")

    def is_ours(self) -> bool:
        import netCDF4

        try:
            with netCDF4.Dataset(self.path) as file:
                return _GROUP in file.groups
        except OSError:
            return not self.path.exists()

    def unpack(self) -> None:
        import netCDF4

        self._whole = not (self.folder / "run.json").exists()
        if not (self._whole and self.path.exists()):
            return
        with netCDF4.Dataset(self.path) as file:
            # run.json comes last: the folder counts only once it is there.
            for name, stored in sorted(
                file[_GROUP].variables.items(), key=lambda item: item[0] == "run.json"
            ):
                stored.set_auto_mask(False)
                with atomic(self.folder / Path(name).name) as scratch, scratch.open("wb") as out:
                    for start in range(0, len(stored), _BLOCK):
                        out.write(stored[start : start + _BLOCK].tobytes())

    def begin(self, job: Job, label: Label) -> None:
        super().begin(job, label)
        self._whole = False

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        write_rows(self._waiting(step), members, values)

    def finish(self) -> xr.Dataset:
        if any(self.folder.glob("values-*.bin")):
            self._publish()
        self._whole = True
        return open_dataset(self.path, chunks={})

    def leave(self) -> None:
        if self._whole:
            (self.folder / "run.json").unlink(missing_ok=True)
            shutil.rmtree(self.folder, ignore_errors=True)

    def _waiting(self, step: int) -> Path:
        return self.folder / f"values-{step}.bin"

    def _publish(self) -> None:
        import netCDF4

        layout = self.job.layout
        older = open_dataset(self.path) if self.path.exists() else xr.Dataset()

        def read(step: int, members: slice) -> np.ndarray:
            if self._waiting(step).exists():
                return read_rows(self._waiting(step), members, (layout.size,), layout.dtype)
            time, member = older[layout.names[0]].dims[:2]
            return layout.pack(older[layout.names].isel({time: step, member: members}), [member])

        result, scratch = self.label(self._lazy(read)).drop_encoding(), self.folder / "whole.nc"
        chunks = {k: {"chunksizes": result[k].data.chunksize} for k in layout.names}
        with older, dask.config.set(scheduler="synchronous"):
            result.to_netcdf(scratch, encoding=chunks)
        with netCDF4.Dataset(scratch, "a") as file:
            group = file.createGroup(_GROUP)
            for path in (*self.folder.glob("*.json*"), *self.folder.glob("particles-*.bin")):
                size = path.stat().st_size
                stored = group.createVariable(
                    path.name, "u1", group.createDimension(f"{path.name} bytes", size).name
                )
                for start in range(0, size, _BLOCK):
                    stored[start : start + _BLOCK] = np.fromfile(path, "u1", _BLOCK, offset=start)
        os.replace(scratch, self.path)
