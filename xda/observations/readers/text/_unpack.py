"""The bytes of a file that may be compressed, or of the files in a zip archive."""

import io
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from xopen import xopen

from xda.observations.readers._refusals import check_size, memory_for_reading

Opener = Callable[[], IO[bytes]]
_BLOCK = 1 << 18  # bytes that are unpacked at a time
_LINE = 100  # bytes of memory that a line takes, beside its characters


def decompressed(data: bytes) -> IO[bytes]:
    """A stream of the unpacked bytes. They alone tell the compression, as a name may mislead."""
    return xopen(io.BytesIO(data), "rb", threads=0)


def contents(path: Path) -> dict[str, bytes]:
    """The unpacked bytes of a file, or of each file in a zip archive, by name."""
    stored = path.stat().st_size
    check_size(stored, str(path), "is very large")
    try:
        files = _openers(path)
        size = _memory_needed(files.values(), memory_for_reading(stored))
        check_size(size, str(path), "holds a great deal of text", stored)
        return {name: open_file().read() for name, open_file in files.items()}
    except (ValueError, MemoryError, PermissionError):
        raise
    except Exception as error:  # each compression has types of its own
        raise ValueError(f"{path} is damaged or truncated: {error}") from None


def _openers(path: Path) -> dict[str, Opener]:
    data = path.read_bytes()
    if not data.startswith(b"PK\x03\x04"):
        return {str(path): partial(decompressed, data)}
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = archive.namelist()
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError(f"{path} is an office document: save it as .xlsx or CSV")
    names = [name for name in names if not name.endswith("/") and "__MACOSX" not in name]
    return {f"{path}:{name}": partial(archive.open, name) for name in names}


def _memory_needed(files: Iterable[Opener], limit: float) -> int:
    """The bytes that the files' lines would take, counted up to `limit` without holding them."""
    size = 0
    for open_file in files:
        with open_file() as file:
            while size <= limit and (block := file.read(_BLOCK)):
                codes = np.frombuffer(block, np.uint8)
                lines = max(int(np.count_nonzero(codes == end)) for end in b"\n\r")
                size += len(block) + _LINE * lines
    return size
