"""A folder from which a run can go on, whenever it was stopped.

`run.json` says which run it is. `steps.jsonl` only ever grows. Each of its lines has a checksum,
and is written once all that it names is on disk, so it counts whole or not at all. A line is

- a finished step, with the seals of its files;
- `{"back_to": k}`: the steps from k on are to be taken again;
- `{"amend": k, "details": ...}`: step k has a new record.

A step's larger details lie in `details-<n>.bin`, and are read only when they are needed.
`particles-<k>.bin` holds the members after k steps, and `particles-<k>.<j>.bin` the j-th array of
their hidden state. They are kept for every step that the run may go back to.

`reports.safetensors` holds the reports of those steps, and any of steps still to come.
"""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xda.cycling import Chunk
from xda.store._errors import damaged
from xda.store._migration import migrated_line
from xda.store._place import Place
from xda.store._rows import read_rows, write_rows
from xda.store._seals import checksum, is_sealed, seal
from xda.support import atomic

FORMAT_VERSION = 2
BACKLOG = "reports.safetensors"
_PARTICLES = r"particles-(\d+)(?:\.\d+)?\.bin"
FILES = rf"run\.json|steps\.jsonl|reports\.safetensors|details-\d+\.bin|{_PARTICLES}"
_STEPS_TO_A_FILE = 64  # of details; at a URL the newest file is sent whole at each step

Entry = dict[str, Any]


class Journal:
    """The folder of one store.

    Attributes:
        entries: one for each finished step.
        length: the most steps that it has ever had. After going back, it must get that far again.
        oldest: the first step that can still be taken again.
        changed: whether this call has written anything.
    """

    def __init__(self, folder: Path, place: Place) -> None:
        self.folder = folder
        self._place = place
        self.header: dict[str, Any] = {}
        self.entries: list[Entry] = []
        self.length = 0
        self.oldest = 0
        self.changed = False
        self._whole_lines = 0  # in bytes
        self._particle_files: dict[Path, int] = {}  # with the number of steps before them

    def load(self) -> None:
        """Read what the folder holds, and change nothing."""
        address = self._place.address
        header = self.local("run.json")
        steps = self.local("steps.jsonl")
        if not header.exists():
            if steps.exists():
                raise damaged(address, "its journal lacks the file run.json")
            return
        try:
            self.header = json.loads(header.read_text())
            version = self.header["format_version"]
            if version <= FORMAT_VERSION and steps.exists():
                text = steps.read_bytes()
                self._whole_lines = text.rfind(b"\n") + 1  # the last may have been cut short
                for line in text[: self._whole_lines].splitlines():
                    self._apply(migrated_line(_parsed(line), len(self.entries)))
        except (ValueError, LookupError, TypeError):
            raise damaged(address, "its journal cannot be read") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{address} has store format version {version}, which is newer than this xda reads "
                f"({FORMAT_VERSION}): upgrade xda"
            )
        for name in self._place.names(self.folder):
            if match := re.fullmatch(_PARTICLES, name):
                self._particle_files[self.folder / name] = int(match[1])
        # Those of the step under way may be there already, but none of a later one.
        reached = max(self._particle_files.values(), default=0)
        if reached > self.length + 1:
            cause = f"its journal ends at step {self.length}, but the run got to {reached}"
            raise damaged(address, cause)

    def local(self, name: str) -> Path:
        """The path of one of the folder's files, which is fetched first if it lies at a URL."""
        path = self.folder / name
        if not path.exists():
            self._place.fetch(path)
        return path

    def begin(self, header: dict[str, Any]) -> None:
        """Say which run this is, unless the folder says so already."""
        if self.entries and self.header["format_version"] == FORMAT_VERSION:
            return
        self.header = {"format_version": FORMAT_VERSION} | header
        with atomic(self.folder / "run.json") as scratch:
            scratch.write_text(json.dumps(self.header))
        self.keep(self.folder / "run.json")

    def keep(self, *paths: Path) -> None:
        """Make some of the folder's files last."""
        self.changed = True
        self._place.keep(paths)

    def stage(self, members: slice, chunk: Chunk) -> None:
        """Write some particles of the step that is under way."""
        hidden = {name: [v.shape[1:], v.dtype.name] for name, v in chunk.hidden.items()}
        self._shapes = {"frames": chunk.history.shape[1], "hidden": hidden}
        for k, values in enumerate([chunk.history, *chunk.hidden.values()]):
            write_rows(self.folder / _particles(len(self.entries) + 1, k), members, values)

    def commit(self, entry: Entry, details: Mapping[str, bytes]) -> None:
        """Finish the step that is under way, and drop the particles that no step can need."""
        step = len(self.entries)
        arrays = 1 + len(self._shapes["hidden"])
        newest = [self.folder / _particles(step + 1, k) for k in range(arrays)]
        self.keep(*newest)
        seals = {path.name: seal(path) for path in newest}
        self._append(
            entry | self._shapes | {"particles": seals, "details": self._add(step, details)}
        )
        self._particle_files |= dict.fromkeys(newest, step + 1)
        stale = [path for path, steps in self._particle_files.items() if steps < self.oldest]
        self._place.remove(stale)
        for path in stale:
            del self._particle_files[path]

    def go_back(self, step: int) -> None:
        """Let the steps from this one on count as not yet taken. Their values stay meanwhile."""
        self._append({"back_to": step})

    def amend(self, step: int, details: Mapping[str, bytes]) -> None:
        """Replace some details of a finished step."""
        self._append({"amend": step, "details": self._add(step, details)})

    def detail(self, step: int, name: str) -> bytes | None:
        """One that `commit` or `amend` was given."""
        entry = self.entries[step]
        if name not in entry.get("details", ()):
            inline = entry.get("inline", {})
            return json.dumps(inline[name]).encode() if name in inline else None
        offset, size, crc = entry["details"][name]
        path = self.local(_details(step))
        data = np.fromfile(path, "u1", size, offset=offset).tobytes() if path.exists() else b""
        if checksum([data]) != crc:
            raise damaged(self._place.address, f"its file {path.name} is missing or has changed")
        return data

    def check_particles(self, steps: int, members: int, nbytes: int) -> None:
        """Raise unless those after so many steps are as they were written. A state has `nbytes`."""
        entry = self.entries[steps - 1]
        least = members * entry["frames"] * nbytes
        for k in range(1 + len(entry.get("hidden", ()))):
            path = self.local(_particles(steps, k))
            intact = is_sealed(path, entry.get("particles", {}).get(path.name))
            if not intact or (k == 0 and path.stat().st_size < least):
                cause = f"the saved members, {path.name}, are missing or have changed"
                raise damaged(self._place.address, cause)

    def read(self, members: slice, size: int, dtype: np.dtype[Any]) -> Chunk:
        """Some particles of the last finished step."""
        steps = len(self.entries)
        entry = self.entries[-1]
        hidden = {
            name: read_rows(self.local(_particles(steps, k)), members, shape, np.dtype(kind))
            for k, (name, (shape, kind)) in enumerate(entry.get("hidden", {}).items(), 1)
        }
        path = self.local(_particles(steps, 0))
        return Chunk(read_rows(path, members, (entry["frames"], size), dtype), hidden)

    def _add(self, step: int, details: Mapping[str, bytes]) -> dict[str, list[int]]:
        """Append details to their file. Returns the offset, size and checksum of each."""
        path = self.local(_details(step))
        places = {}
        with path.open("ab") as file:
            for name, data in details.items():
                places[name] = [file.tell(), len(data), checksum([data])]
                file.write(data)
        self.keep(path)
        return places

    def _append(self, line: Entry) -> None:
        path = self.folder / "steps.jsonl"
        text = json.dumps(line | {"checksum": _checksum(line)}).encode() + b"\n"
        if path.exists():
            os.truncate(path, self._whole_lines)
        with path.open("ab") as file:
            file.write(text)
        self.keep(path)
        self._whole_lines += len(text)
        self._apply(line)

    def _apply(self, line: Entry) -> None:
        if "back_to" in line:
            del self.entries[line["back_to"] :]
        elif "amend" in line:
            self.entries[line["amend"]].setdefault("details", {}).update(line["details"])
        else:
            self.entries.append(line)
            self.length = max(self.length, len(self.entries))
            self.oldest = max(self.oldest, line["oldest"])


def _particles(steps: int, array: int) -> str:
    return f"particles-{steps}.{array}.bin" if array else f"particles-{steps}.bin"


def _details(step: int) -> str:
    return f"details-{step // _STEPS_TO_A_FILE}.bin"


def _checksum(line: Entry) -> int:
    return checksum([json.dumps(line).encode()])


def _parsed(text: bytes) -> Entry:
    line = dict(json.loads(text))
    if "checksum" in line and line.pop("checksum") != _checksum(line):
        raise ValueError("the line has changed")
    return line
