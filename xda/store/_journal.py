"""A folder from which a run can go on, whenever it was stopped.

`run.json` says which run it is. Each finished step is one line of `steps.jsonl`, written once the
step's values and particles (`particles-<step>.bin`) are on disk, so it counts whole or not at all.
The k-th array of a model's hidden state lies in `particles-<step>.<k>.bin`.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from xda.cycling import Chunk
from xda.store._place import Place
from xda.support import atomic

FORMAT_VERSION = 1


class Journal:
    """The folder, and what it held when it was opened."""

    def __init__(self, folder: Path, place: Place) -> None:
        self.folder, self._place, store = folder, place, place.address
        self.header: dict[str, Any] = {}
        self.entries: list[dict[str, Any]] = []
        if not (folder / "run.json").exists():
            return
        try:
            self.header = json.loads((folder / "run.json").read_text())
            version = self.header["format_version"]
            if version <= FORMAT_VERSION and self._steps.exists():
                text = self._steps.read_bytes()
                whole = text[: text.rfind(b"\n") + 1]
                self.entries = [json.loads(line) for line in whole.splitlines()]
                os.truncate(self._steps, len(whole))  # a line that was cut short
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"the store {store} is damaged: its journal cannot be read") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{store} has store format version {version}, which is newer than this xda reads "
                f"({FORMAT_VERSION}): upgrade xda"
            )

    @property
    def _steps(self) -> Path:
        return self.folder / "steps.jsonl"

    def begin(self, header: dict[str, Any]) -> None:
        """Say which run this is."""
        self.header = {"format_version": FORMAT_VERSION} | header
        with atomic(self.folder / "run.json") as scratch:
            scratch.write_text(json.dumps(self.header))
        self._place.keep([self.folder / "run.json"])

    def stage(self, members: slice, chunk: Chunk) -> None:
        """Write some particles of the step that is under way."""
        hidden = {k: [v.shape[1:], v.dtype.name] for k, v in chunk.hidden.items()}
        self._shapes = {"frames": chunk.history.shape[1], **({"hidden": hidden} if hidden else {})}
        for k, values in enumerate([chunk.history, *chunk.hidden.values()]):
            write_rows(self._particles(len(self.entries) + 1, k), members, values)

    def commit(self, entry: dict[str, Any]) -> None:
        """Finish the step that is under way."""
        newest = set(self.folder.glob(f"particles-{len(self.entries) + 1}.*bin"))
        self._place.keep(newest)
        with self._steps.open("a") as file:
            file.write(json.dumps(entry | self._shapes) + "\n")
        self._place.keep([self._steps])
        self.entries.append(self._shapes)
        self._place.remove(set(self.folder.glob("particles-*.bin")) - newest)

    def read(self, members: slice, size: int, dtype: np.dtype[Any]) -> Chunk:
        """Some particles of the last finished step."""
        step, entry = len(self.entries), self.entries[-1]
        hidden = {
            name: read_rows(self._particles(step, k), members, shape, np.dtype(kind))
            for k, (name, (shape, kind)) in enumerate(entry.get("hidden", {}).items(), 1)
        }
        history = read_rows(self._particles(step, 0), members, (entry["frames"], size), dtype)
        return Chunk(history, hidden)

    def _particles(self, step: int, k: int) -> Path:
        return self.folder / (f"particles-{step}.{k}.bin" if k else f"particles-{step}.bin")


def write_rows(path: Path, rows: slice, values: np.ndarray) -> None:
    """Write some rows of a raw little-endian array."""
    with path.open("r+b" if path.exists() else "wb") as file:
        file.seek(rows.start * values[0].nbytes)
        file.write(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)


def read_rows(path: Path, rows: slice, shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """The inverse of `write_rows`, for rows of `shape`."""
    size, count = int(np.prod(shape)), rows.stop - rows.start
    offset = rows.start * size * dtype.itemsize
    values = np.fromfile(path, dtype.newbyteorder("<"), count * size, offset=offset)
    if values.size < count * size:
        raise ValueError(f"the store is damaged: {path} is truncated")
    return values.astype(dtype, copy=False).reshape(count, *shape)
