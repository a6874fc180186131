"""What the kinds of store share. Each is an ordinary Dataset that also holds its run's journal."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from xda.cycling import RunConfig
from xda.store._place import Place
from xda.store._seals import Seal

Label = Callable[[Any], xr.Dataset]  # from values (time, member, size) to the result


class Format:
    """Where a store keeps its journal, and how steps become a Dataset."""

    name: str
    keeps_folder: bool  # whether the journal stays a folder that can be read piece by piece

    def __init__(self, place: Place) -> None:
        self.place = place
        self.path = place.path

    @property
    def folder(self) -> Path:
        """The journal's folder."""
        raise NotImplementedError

    def is_ours(self) -> bool:
        """Whether what lies at the path, if anything, is a store."""
        raise NotImplementedError

    def unpack(self, wanted: bool) -> None:
        """Make the journal ready in its folder, if it is `wanted`."""

    def clear(self) -> None:
        """Delete the run that the store holds."""
        raise NotImplementedError

    def begin(self, config: RunConfig, label: Label) -> None:
        """Get ready for `write`."""
        self.config = config
        self.label = label
        self.runs = config.chunks(slice(0, config.members), frames=1)

    def write(self, step: int, members: slice, values: np.ndarray) -> None:
        """Write part of the result."""
        raise NotImplementedError

    def keep(self, step: int) -> dict[str, Seal]:
        """Make a step's part of the result last, once all of it is written. Gives its files."""
        raise NotImplementedError

    def check(self, config: RunConfig, steps: Mapping[int, Mapping[str, Seal] | None]) -> None:
        """Raise unless some finished steps are as `keep` gave them. None stands for no record."""
        raise NotImplementedError

    def finish(self, done: int, changed: bool) -> xr.Dataset:
        """Complete it with `done` steps, if its journal has `changed`, and open it lazily."""
        raise NotImplementedError

    def leave(self) -> None:
        """Tidy up, with the lock still held."""

    def _lazy(self, read: Callable[..., np.ndarray]) -> dask.array.Array:
        """The values, from `read(step, members)`."""
        config = self.config
        members = tuple(run.stop - run.start for run in self.runs)
        chunks = ((1,) * len(config.steps), members, (config.layout.size,))

        def block(block_id: tuple[int, ...]) -> np.ndarray:
            return read(block_id[0], self.runs[block_id[1]])[None]

        meta = np.empty((0, 0, 0), config.layout.dtype)
        return dask.array.map_blocks(block, chunks=chunks, dtype=config.layout.dtype, meta=meta)
