"""From a file to its text: unpacking and decoding."""

import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO

from xda.observations.readers._refusals import check_size, memory_for_reading, refuse_foreign

_BLOCK = 1 << 22
_HEAD, _PACKED_HEAD = 4096, 1 << 20  # bytes of text, and of a file that surely unpacks to so many
_PADDING = re.compile(r'(?<=[^\W\d]{2})\x00{1,64}(?=[,;|\t"\r\n])')  # of a name of fixed width
_LINE = 100  # bytes of memory that a line takes, beside its characters


def contents(path: Path) -> dict[str, bytes]:
    """The unpacked bytes of a file, or of each file in a zip archive, by name."""
    stored = path.stat().st_size
    check_size(stored, str(path), "is very large")
    data = path.read_bytes()
    try:
        zipped = data.startswith(b"PK\x03\x04")
        files = _members(data, path) if zipped else {str(path): partial(_unpacked, data)}
        check_size(_memory(files, stored), str(path), "holds a great deal of text", stored)
        return {name: opened().read() for name, opened in files.items()}
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # each compression has types of its own
        raise ValueError(f"{path} is damaged or truncated: {error}") from None


def _unpacked(data: bytes) -> IO[bytes]:
    from xopen import xopen

    return xopen(io.BytesIO(data), "rb", threads=0)


def _members(data: bytes, path: Path) -> dict[str, Callable[[], IO[bytes]]]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = archive.namelist()
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError(f"{path} is an office document: save it as .xlsx or CSV")
    names = [name for name in names if not name.endswith("/") and "__MACOSX" not in name]
    return {f"{path}:{name}": partial(archive.open, name) for name in names}


def _memory(files: Mapping[str, Callable[[], IO[bytes]]], stored: int) -> int:
    """The bytes that the files' lines would take, counted up to the limit without holding them."""
    size, limit = 0, memory_for_reading(stored)
    for opened in files.values():
        with opened() as file:
            while size <= limit and (block := file.read(_BLOCK)):
                size += len(block) + _LINE * max(block.count(b"\n"), block.count(b"\r"))
    return size


def first_lines(path: Path) -> list[str]:
    """The first lines of a text file that may be compressed, by which its format is told."""
    with path.open("rb") as file:
        start = file.read(_PACKED_HEAD)
    try:
        text = decode(_unpacked(start).read(_HEAD), str(path), None)
    except Exception:  # it is no text, which the reader of tables will say
        return [""]
    return text.strip("\n").split("\n")


def whole_text(path: Path, encoding: str | None) -> str:
    """The text of one file, which may be compressed."""
    files = contents(path)
    if len(files) != 1:
        raise ValueError(f"{path} holds {len(files)} files: unpack it first")
    return decode(next(iter(files.values())), str(path), encoding)


def decode(data: bytes, source: str, encoding: str | None) -> str:
    """The text, with plain line ends."""
    from ftfy import guess_bytes

    refuse_foreign(data[:1024], source)
    try:
        text = data.decode(encoding) if encoding else guess_bytes(data)[0]
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{source} is not valid {error.encoding} at byte {error.start}: pass encoding="
        ) from None
    text = unicodedata.normalize("NFC", text.rstrip("\x00\x1a").replace("\ufeff", ""))
    if "\x00" in text and "\x00" in (text := _PADDING.sub("", text)):
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ValueError(
            f"{source} is not a text file, or is damaged: line {line} holds a NUL. "
            "If its encoding is unusual, pass encoding="
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
