"""A store as a Zarr folder."""

import os
import shutil
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xda.cycling import RunConfig
from xda.store._errors import damaged
from xda.store._format import Format, Label
from xda.store._seals import Seal, seal
from xda.support import flush, require


class Zarr(Format):
    """Steps go straight into their chunks; those not yet taken read as NaN."""

    name = "Zarr"
    keeps_folder = True

    @property
    def folder(self) -> Path:
        return self.path / ".xda"

    def is_ours(self) -> bool:
        require("zarr", "zarr", f"the store {self.place.address}")
        has_journal = self.folder.is_dir() or bool(self.place.names(self.folder))
        return has_journal or not self.place.holds(self.path)

    def clear(self) -> None:
        # The journal goes first, so that a store is never taken for whole once a step has gone.
        self.place.remove([self.folder / "steps.jsonl"])
        self.place.empty(self.path, but=[self.folder / "lock", self.folder / "owner"])

    def begin(self, config: RunConfig, label: Label) -> None:
        super().begin(config, label)
        self._describe()

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        import zarr

        return {k: zarr.open_array(str(self.path / k), mode="r+") for k in self.config.layout.names}

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        for name, variable in self.config.layout.variables(values, ["_member"]).items():
            self._arrays[name][step, members] = variable.values

    def keep(self, step: int) -> dict[str, Seal]:
        # Zarr writes no chunk that is all NaN.
        names = _chunk_names(self.config, step, self.config.layout.names)
        seals = {name: seal(self.path / name) for name in names if (self.path / name).exists()}
        self.place.keep([self.path / name for name in seals], needed=False)
        return seals

    def check(self, config: RunConfig, steps: Mapping[int, Mapping[str, Seal] | None]) -> None:
        layout = config.layout
        filled = [name for name, field in layout.fields.items() if layout.valid[field.span].any()]
        for step, seals in steps.items():
            for name in _chunk_names(config, step, filled) if seals is None else seals:
                if not self.place.is_intact(self.path / name, (seals or {}).get(name)):
                    cause = f"the chunk {name!r} of step {step + 1} is missing or has changed"
                    raise damaged(self.place.address, cause)

    def finish(self, done: int, changed: bool) -> xr.Dataset:
        self._describe()
        return xr.open_zarr(self.place.address, consolidated=True, decode_timedelta=True)

    def _describe(self) -> None:
        """Write all but the members' values to a scratch folder, and rename each file in."""
        scratch = self.folder / "description"
        shutil.rmtree(scratch, ignore_errors=True)
        layout = self.config.layout
        # The stand-in for the values is one block, as a task for each step would cost time.
        shape = len(self.config.steps), self.config.members, layout.size
        result = self.label(dask.array.empty(shape, dtype=layout.dtype, chunks=-1)).drop_encoding()
        for name in layout.names:
            variable = result.variables[name]
            variable.encoding["chunks"] = 1, self.runs[0].stop, *variable.shape[2:]
        for label, variable in result.variables.items():
            if variable.chunks and label not in layout.names:
                variable.load(scheduler="synchronous")
        # Version 2 has consolidated metadata in its specification, and more readers.
        result.to_zarr(
            str(scratch), compute=False, zarr_format=2, consolidated=True, write_empty_chunks=True
        )
        files = [path for path in scratch.rglob("*") if path.is_file()]
        files.sort(key=lambda path: path.name == ".zmetadata")
        targets = [self.path / path.relative_to(scratch) for path in files]
        for path, target in zip(files, targets, strict=True):
            target.parent.mkdir(exist_ok=True)
            flush(path)
            os.replace(path, target)
        self.place.keep(targets)
        shutil.rmtree(scratch)


def _chunk_names(config: RunConfig, step: int, variables: list[str]) -> list[str]:
    """The files of a step, within the store. A chunk is a run of members, with whole fields."""
    runs = range(len(config.chunks(slice(0, config.members), frames=1)))
    fields = config.layout.fields
    return [f"{k}/{step}.{run}" + ".0" * len(fields[k].dims) for k in variables for run in runs]
