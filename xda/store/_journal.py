"""A folder from which a run can go on, whenever it was stopped.

`run.json` says which run it is. Each finished step is one line of `steps.jsonl`, written once the
step's values and particles (`particles-<step>.bin`) are on disk, so it counts whole or not at all.
The k-th array of a model's hidden state lies in `particles-<step>.<k>.bin`. A line also holds the
seals of the files that its step wrote, and a checksum of its own.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from xda.cycling import Chunk
from xda.store._place import Place
from xda.store._seals import checksum, damaged, is_sealed, seal
from xda.support import atomic

FORMAT_VERSION = 1
PARTICLES = r"particles-(\d+)(?:\.\d+)?\.bin"


class Journal:
    """The folder, and what it held when it was opened."""

    def __init__(self, folder: Path, place: Place) -> None:
        self.folder, self._place, store = folder, place, place.address
        self.header: dict[str, Any] = {}
        self.entries: list[dict[str, Any]] = []
        self._saved: set[Path] = set()  # the files of particles that are there
        if not (folder / "run.json").exists():
            if self._steps.exists():
                raise damaged(store, "its journal lacks the file run.json")
            return
        try:
            self.header = json.loads((folder / "run.json").read_text())
            version = self.header["format_version"]
            if version <= FORMAT_VERSION and self._steps.exists():
                text = self._steps.read_bytes()
                whole = text[: text.rfind(b"\n") + 1]
                self.entries = [_parsed(line) for line in whole.splitlines()]
                os.truncate(self._steps, len(whole))  # a line that was cut short
        except (ValueError, KeyError, TypeError):
            raise damaged(store, "its journal cannot be read") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{store} has store format version {version}, which is newer than this xda reads "
                f"({FORMAT_VERSION}): upgrade xda"
            )
        # Those of the step under way may be there already, but none of a later one.
        matches = {path: re.fullmatch(PARTICLES, path.name) for path in folder.iterdir()}
        self._saved = {path for path, found in matches.items() if found}
        reached = max((int(found[1]) for found in matches.values() if found), default=0)
        last = self._particles(len(self.entries), 0)
        if reached > len(self.entries) + 1 or (self.entries and reached and not last.exists()):
            cause = f"its journal ends at step {len(self.entries)}, but the run got to {reached}"
            raise damaged(store, cause)

    def check_particles(self, members: int, nbytes: int) -> None:
        """Raise unless the last step's are as they were written. A state has `nbytes`."""
        entry, first = self.entries[-1], self._particles(len(self.entries), 0)
        for k in range(1 + len(entry.get("hidden", ()))):
            path = self._particles(len(self.entries), k)
            whole = is_sealed(path, entry.get("particles", {}).get(path.name))
            if not whole or first.stat().st_size < members * entry["frames"] * nbytes:
                cause = f"the saved members, {path.name}, are missing or have changed"
                raise damaged(self._place.address, cause)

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
        arrays = range(1 + len(self._shapes.get("hidden", ())))
        newest = {self._particles(len(self.entries) + 1, k) for k in arrays}
        self._place.keep(newest)
        entry = entry | self._shapes | {"particles": {p.name: seal(p) for p in sorted(newest)}}
        with self._steps.open("a") as file:
            file.write(json.dumps(entry | {"checksum": _checksum(entry)}) + "\n")
        self._place.keep([self._steps])
        self.entries.append(self._shapes)
        self._place.remove(self._saved - newest)
        self._saved = newest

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


def _checksum(entry: dict[str, Any]) -> int:
    return checksum([json.dumps(entry).encode()])


def _parsed(line: bytes) -> dict[str, Any]:
    entry = dict(json.loads(line))
    if "checksum" in entry and entry.pop("checksum") != _checksum(entry):
        raise ValueError("the line has changed")
    return entry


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
